//! A client's DPoP key, and its proofs.

use std::time::SystemTime;

use axess_core::{Thumbprint, encoding::encode_base64url};

use crate::token::{Jwt, TestIssuer};

/// The ES256 key of a caller that uses DPoP. A second one stands for a thief.
///
/// ```
/// use axess_testkit::{DpopKey, TestIssuer};
///
/// let (issuer, key) = (TestIssuer::new("https://login.example.com"), DpopKey::new());
/// let token = key.bind(issuer.token("billing", "https://api.example.com")).sign();
/// let request = http::Request::get("/invoices/42")
///     .header("authorization", format!("DPoP {token}"))
///     .header("dpop", key.proof("GET", "https://api.example.com/invoices/42", &token).sign());
/// ```
#[derive(Clone)]
pub struct DpopKey(TestIssuer);

impl DpopKey {
    /// A new key.
    pub fn new() -> Self {
        Self(TestIssuer::new(""))
    }

    /// Its thumbprint (RFC 7638), as a token has it in `cnf.jkt`.
    pub fn thumbprint(&self) -> String {
        let jwk = self.0.bare_jwk();
        let members = ["crv", "kty", "x", "y"]
            .map(|name| format!(r#""{name}":{}"#, jwk.get(name).expect("a key has it")));
        Thumbprint::of(format!("{{{}}}", members.join(",")).as_bytes()).to_string()
    }

    /// Binds a token to this key. One that is bound to a certificate already is then bound to both.
    pub fn bind(&self, token: Jwt) -> Jwt {
        token.with_jkt(&self.thumbprint())
    }

    /// A proof for one request with the signed `token`. It is made now, and has a new `jti`.
    pub fn proof(&self, method: &str, url: &str, token: &str) -> Jwt {
        let mut id = [0; 16];
        aws_lc_rs::rand::fill(&mut id).expect("the system gives random numbers");
        let proof =
            self.0.blank().header("typ", "dpop+jwt").header("alg", "ES256").header("jwk", self.0.bare_jwk());
        let proof = proof.claim("jti", encode_base64url(&id)).claim("htm", method).claim("htu", url);
        proof.time("iat", SystemTime::now()).claim("ath", Thumbprint::of(token.as_bytes()).to_string())
    }
}

impl Default for DpopKey {
    fn default() -> Self {
        Self::new()
    }
}

axess_core::opaque_debug!(DpopKey);
