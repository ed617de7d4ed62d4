//! Signs tokens, good or flawed.

use std::{
    sync::Arc,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use aws_lc_rs::{
    rand::SystemRandom,
    signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair},
};
use axess_core::{BoxError, Thumbprint, encoding::encode_base64url};
use serde_json::{Map, Value, json};

/// A token issuer with one ES256 key. A second one with the same URL stands for a rotated key, or a forger.
///
/// ```
/// use axess_testkit::{Ca, TestIssuer};
///
/// let issuer = TestIssuer::new("https://login.example.com");
/// // The service under test gets these keys, and its caller gets the token.
/// let keys = issuer.jwks();
/// let holder = Ca::new("prod.example.com").svid("/svc/billing");
/// let token = issuer.token("billing", "https://api.example.com").bound_to(holder.thumbprint());
/// let authorization = token.claim("scope", "invoices.read").bearer();
/// ```
#[derive(Clone)]
pub struct TestIssuer {
    url: String,
    key: Arc<EcdsaKeyPair>,
}

/// A token or a DPoP proof that is not signed yet.
#[derive(Clone)]
#[must_use]
pub struct Jwt {
    issuer: TestIssuer,
    header: Map<String, Value>,
    claims: Map<String, Value>,
}

impl TestIssuer {
    /// An issuer whose `iss` is `url`, with a new key.
    pub fn new(url: impl Into<String>) -> Self {
        let key = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING)
            .expect("the system gives random numbers");
        Self { url: url.into(), key: Arc::new(key) }
    }

    /// The issuer whose `iss` is `url`, with a key from [`key_pem`](Self::key_pem).
    pub fn from_key_pem(url: impl Into<String>, pem: &str) -> Result<Self, BoxError> {
        let key = EcdsaKeyPair::from_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, pem::parse(pem)?.contents())?;
        Ok(Self { url: url.into(), key: Arc::new(key) })
    }

    /// Its private key, in PEM.
    pub fn key_pem(&self) -> String {
        let der = self.key.to_pkcs8v1().expect("the key can be encoded");
        let config = pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF);
        pem::encode_config(&pem::Pem::new("PRIVATE KEY", der.as_ref()), config)
    }

    /// Its `iss`.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// Its key set.
    pub fn jwks(&self) -> String {
        json!({ "keys": [self.jwk("sig")] }).to_string()
    }

    /// An access token that is valid for five minutes.
    pub fn token(&self, subject: &str, audience: &str) -> Jwt {
        let (jwt, now) = (self.blank(), SystemTime::now());
        let jwt = jwt.header("alg", "ES256").header("kid", self.kid()).header("typ", "at+jwt");
        let jwt = jwt.claim("iss", self.url()).claim("sub", subject).claim("aud", audience);
        jwt.time("iat", now).time("exp", now + Duration::from_secs(300))
    }

    /// Signs this header and these claims as they are, valid JSON or not.
    pub fn sign_raw(&self, header: &str, claims: &str) -> String {
        let signed =
            format!("{}.{}", encode_base64url(header.as_bytes()), encode_base64url(claims.as_bytes()));
        let signature =
            self.key.sign(&SystemRandom::new(), signed.as_bytes()).expect("the system gives random numbers");
        format!("{signed}.{}", encode_base64url(signature.as_ref()))
    }

    /// A JWT with no header and no claims.
    pub(crate) fn blank(&self) -> Jwt {
        Jwt { issuer: self.clone(), header: Map::new(), claims: Map::new() }
    }

    /// Its key, with no member but those that a key must have.
    pub(crate) fn bare_jwk(&self) -> Value {
        jwk(self.key.public_key().as_ref(), json!({}))
    }

    pub(crate) fn jwk(&self, usage: &str) -> Value {
        jwk(self.key.public_key().as_ref(), json!({ "use": usage, "kid": self.kid() }))
    }

    fn kid(&self) -> String {
        Thumbprint::of(self.key.public_key().as_ref()).to_string()
    }
}

impl Jwt {
    /// Sets a claim.
    pub fn claim(mut self, name: &str, value: impl Into<Value>) -> Self {
        self.claims.insert(name.into(), value.into());
        self
    }

    /// Sets a claim that is a time, such as `exp`.
    pub fn time(self, name: &str, time: SystemTime) -> Self {
        self.claim(name, time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs())
    }

    /// Binds it to a certificate.
    pub fn bound_to(self, thumbprint: Thumbprint) -> Self {
        self.claim("cnf", json!({ "x5t#S256": thumbprint.to_string() }))
    }

    /// Adds `jkt` to `cnf`, beside a certificate's thumbprint if that is there.
    pub(crate) fn with_jkt(mut self, jkt: &str) -> Self {
        let cnf = self.claims.entry("cnf").or_insert_with(|| json!({}));
        cnf.as_object_mut().expect("`cnf` is an object").insert("jkt".into(), jkt.into());
        self
    }

    /// Sets a member of the header.
    pub fn header(mut self, name: &str, value: impl Into<Value>) -> Self {
        self.header.insert(name.into(), value.into());
        self
    }

    /// Removes a claim, or a member of the header.
    pub fn without(mut self, name: &str) -> Self {
        self.claims.remove(name).or_else(|| self.header.remove(name));
        self
    }

    /// The signed token.
    pub fn sign(&self) -> String {
        self.issuer.sign_raw(&json!(self.header).to_string(), &json!(self.claims).to_string())
    }

    /// The signed token as the value of `Authorization`.
    pub fn bearer(&self) -> String {
        format!("Bearer {}", self.sign())
    }
}

/// Adds an uncompressed P-256 point to the members of a JWK.
pub(crate) fn jwk(point: &[u8], mut members: Value) -> Value {
    let (x, y) = point.get(1..).and_then(|both| both.split_at_checked(32)).expect("it is a P-256 point");
    let key = [
        ("kty", "EC".into()),
        ("crv", "P-256".into()),
        ("x", encode_base64url(x)),
        ("y", encode_base64url(y)),
    ];
    members
        .as_object_mut()
        .expect("it is an object")
        .extend(key.map(|(name, value)| (name.into(), value.into())));
    members
}

axess_core::opaque_debug!(TestIssuer, Jwt);
