//! Trust bundles, in each format that they come in.
//!
//! The JSON form is that of the SPIFFE standard "Trust Domain and Bundle", section 4. A bundle does not
//! name its domain, so whoever configures it says which domain it is for.

use std::{collections::BTreeMap, fmt, sync::Arc, time::Duration};

use axess_core::{
    ConfigError, IdError, TrustDomain,
    encoding::decode_base64,
    error::malformed_content,
    json::{self, Members},
};
use axess_reload::text;
use rustls_pki_types::CertificateDer;
use serde_json::{Map, Value};

use crate::{
    jwk::{JwkError, KeyUse},
    key_set::{KeySet, check_no_private_key, listed_keys},
    x509::{
        chain::{Authorities, RootError},
        files::{FileError, is_der, parse_certificates},
    },
};

/// The authorities of one trust domain: X.509 roots and JWT keys. The default one trusts nothing.
///
/// PEM and DER hold only X.509 roots. To verify JWT-SVIDs too, take the SPIFFE format.
///
/// ```
/// use axess::trust::Bundle;
///
/// # let pem = axess_testkit::Ca::new("prod.example.com").pem();
/// let bundle = Bundle::parse(pem)?;
/// assert_eq!((bundle.x509_authorities().count(), bundle.jwt_key_ids().count()), (1, 0));
/// # Ok::<_, axess::ConfigError>(())
/// ```
#[derive(Clone, Default)]
pub struct Bundle {
    pub(crate) x509: Arc<Authorities>,
    pub(crate) jwt: Arc<KeySet>,
    /// Whether the Workload API has sent, with it, a list that may revoke a certificate of its domain.
    pub(crate) has_revocations: bool,
    sequence: Option<u64>,
    refresh_hint: Option<Duration>,
}

/// What a source holds: one bundle, or a map with a bundle for each domain.
#[derive(Debug)]
pub(crate) enum Bundles {
    One(Bundle),
    Map(BTreeMap<TrustDomain, Bundle>),
}

/// Why a document is not a bundle.
#[derive(Debug, thiserror::Error)]
enum BundleError {
    #[error("it is a bundle map, not the bundle of one trust domain")]
    UnexpectedMap,
    #[error("it is not a bundle map: it has no `trust_domains`")]
    NotAMap,
    #[error(
        "it is an ordinary JWKS, not a SPIFFE bundle: no key has the `use` x509-svid or jwt-svid; \
         a token issuer's keys belong to that issuer's `jwks_file`"
    )]
    OrdinaryJwks,
    #[error("it has no `keys` list")]
    NoKeysList,
    #[error("`{0}` is not a whole number")]
    NotAWholeNumber(&'static str),
    #[error(transparent)]
    PrivateKey(#[from] FileError),
    #[error("`trust_domains` is not an object")]
    DomainsNotAnObject,
    #[error("it is not an object")]
    NotAnObject,
    #[error(transparent)]
    BadDomainName(#[from] IdError),
    #[error("the trust domain {0} is repeated")]
    RepeatedDomain(String),
    #[error("the bundle of {0}: {1}")]
    InDomain(String, Box<BundleError>),
}

/// Why one key of a bundle is skipped.
#[derive(Debug, thiserror::Error)]
enum SkippedKey {
    #[error("its `use` is missing or unknown")]
    UnknownUse,
    #[error("its `kty` is missing or unknown")]
    UnknownType,
    #[error("it has no `{0}`")]
    Missing(&'static str),
    #[error("its `x5c` is not base64")]
    NotBase64,
    #[error(transparent)]
    Root(#[from] RootError),
    #[error(transparent)]
    Jwk(#[from] JwkError),
}

impl Bundle {
    /// Reads PEM, concatenated DER or a SPIFFE bundle. A key that cannot be used is skipped with a warning.
    pub fn parse(bytes: impl AsRef<[u8]>) -> Result<Self, ConfigError> {
        match Bundles::parse(bytes.as_ref())? {
            Bundles::One(bundle) => Ok(bundle),
            Bundles::Map(_) => Err(malformed_content(BundleError::UnexpectedMap)),
        }
    }

    /// Reads a SPIFFE bundle map.
    pub fn parse_map(bytes: impl AsRef<[u8]>) -> Result<BTreeMap<TrustDomain, Self>, ConfigError> {
        match Bundles::parse(bytes.as_ref())? {
            Bundles::Map(map) => Ok(map),
            Bundles::One(_) => Err(malformed_content(BundleError::NotAMap)),
        }
    }

    /// The X.509 authorities.
    pub fn x509_authorities(&self) -> impl Iterator<Item = &CertificateDer<'static>> {
        self.x509.certificates()
    }

    /// The `kid` of each JWT authority.
    pub fn jwt_key_ids(&self) -> impl Iterator<Item = &str> {
        self.jwt.ids()
    }

    /// `spiffe_sequence`.
    pub fn sequence(&self) -> Option<u64> {
        self.sequence
    }

    /// `spiffe_refresh_hint`.
    pub fn refresh_hint(&self) -> Option<Duration> {
        self.refresh_hint
    }

    pub(crate) fn new(x509: Authorities, jwt: KeySet) -> Self {
        Self { x509: Arc::new(x509), jwt: Arc::new(jwt), ..Self::default() }
    }

    fn from_json(document: &Map<String, Value>) -> Result<Self, BundleError> {
        let jwks = listed_keys(document).ok_or(BundleError::NoKeysList)?;
        check_no_private_key(jwks)?;
        let (mut x509, mut jwt) = (Authorities::default(), KeySet::default());
        for (index, jwk) in jwks.iter().enumerate() {
            if let Err(error) = add_key(jwk, &mut x509, &mut jwt) {
                axess_core::log!(warn, index, why = error.to_string(), "skipping a key of a bundle");
            }
        }
        Ok(Self {
            sequence: whole_number(document, "spiffe_sequence")?,
            refresh_hint: whole_number(document, "spiffe_refresh_hint")?.map(Duration::from_secs),
            ..Self::new(x509, jwt)
        })
    }
}

impl Bundles {
    pub(crate) fn parse(bytes: &[u8]) -> Result<Self, ConfigError> {
        let text = if is_der(bytes) { None } else { Some(text::decode(bytes).map_err(malformed_content)?) };
        // A comment in front of a PEM block may start with a bracket too.
        let is_json =
            |text: &String| text.trim_start().starts_with(['{', '[']) && !text.contains("\n-----BEGIN");
        let Some(text) = text.filter(is_json) else {
            let authorities = Authorities::from_certificates(parse_certificates(bytes)?);
            return Ok(Self::One(Bundle::new(authorities, KeySet::default())));
        };
        let document = json::parse_object(text.as_bytes()).map_err(malformed_content)?;
        let bundles = match document.member("trust_domains") {
            Some(domains) => parse_map(domains).map(Self::Map),
            // Every key of it would be skipped, and the empty bundle would revoke the whole domain.
            None if is_ordinary_jwks(&document) => Err(BundleError::OrdinaryJwks),
            None => Bundle::from_json(&document).map(Self::One),
        };
        bundles.map_err(malformed_content)
    }

    /// The bundle for this domain. A domain that a map leaves out gets an empty one, and never another's.
    pub(crate) fn for_domain(&self, domain: &TrustDomain) -> Bundle {
        match self {
            Self::One(bundle) => bundle.clone(),
            Self::Map(map) => map.get(domain).cloned().unwrap_or_default(),
        }
    }
}

/// SPIFFE Trust Domain and Bundle, section 5.1.1.
fn parse_map(domains: &Value) -> Result<BTreeMap<TrustDomain, Bundle>, BundleError> {
    let mut map = BTreeMap::new();
    for (name, document) in domains.as_object().ok_or(BundleError::DomainsNotAnObject)? {
        if document.is_null() {
            continue;
        }
        let domain: TrustDomain = name.parse()?;
        let bundle = document.as_object().ok_or(BundleError::NotAnObject).and_then(Bundle::from_json);
        let bundle = bundle.map_err(|error| BundleError::InDomain(name.clone(), Box::new(error)))?;
        // Two spellings can fold to one name.
        if map.insert(domain, bundle).is_some() {
            return Err(BundleError::RepeatedDomain(name.clone()));
        }
    }
    Ok(map)
}

/// A key's `use` says which kind of SVID it may vouch for. It vouches for no other kind (SPIFFE Trust Domain
/// and Bundle, section 4.2.2).
fn add_key(jwk: &Value, x509: &mut Authorities, jwt: &mut KeySet) -> Result<(), SkippedKey> {
    match key_use(jwk) {
        Some("x509-svid") => x509.add(root_certificate(jwk)?)?,
        Some("jwt-svid") => {
            // JWT-SVID, section 6.1.
            if jwk.member("kid").is_none_or(|kid| kid == "") {
                return Err(SkippedKey::Missing("kid"));
            }
            jwt.add(jwk, KeyUse::JwtSvids)?;
        }
        // We verify no such SVIDs, and their keys are no reason for a warning.
        Some("wit-svid") => {}
        _ => return Err(SkippedKey::UnknownUse),
    }
    Ok(())
}

fn key_use(jwk: &Value) -> Option<&str> {
    jwk.get("use")?.as_str()
}

fn is_ordinary_jwks(document: &Map<String, Value>) -> bool {
    let jwks = listed_keys(document).unwrap_or_default();
    !jwks.is_empty() && jwks.iter().all(|jwk| matches!(key_use(jwk), None | Some("sig" | "enc")))
}

/// X509-SVID, section 6.2: the first value of `x5c` is the root, and any others are ignored.
fn root_certificate(jwk: &Value) -> Result<CertificateDer<'static>, SkippedKey> {
    if !matches!(jwk.get("kty").and_then(Value::as_str), Some("RSA" | "EC" | "OKP")) {
        return Err(SkippedKey::UnknownType);
    }
    let encoded = jwk.pointer("/x5c/0").and_then(Value::as_str).ok_or(SkippedKey::Missing("x5c"))?;
    Ok(decode_base64(encoded.as_bytes()).ok_or(SkippedKey::NotBase64)?.into())
}

fn whole_number(document: &Map<String, Value>, name: &'static str) -> Result<Option<u64>, BundleError> {
    match document.member(name) {
        None => Ok(None),
        Some(value) => value.as_u64().map(Some).ok_or(BundleError::NotAWholeNumber(name)),
    }
}

impl fmt::Debug for Bundle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Bundle")
            .field("x509_authorities", &self.x509_authorities().count())
            .field("jwt_authorities", &self.jwt_key_ids().count())
            .field("sequence", &self.sequence)
            .finish()
    }
}

#[cfg(test)]
mod tests {
    use axess_core::ConfigErrorKind;
    use axess_testkit::{Ca, TestIssuer};
    use serde_json::json;

    use super::*;

    #[track_caller]
    fn fails<T: fmt::Debug>(result: Result<T, ConfigError>, expected: &str) {
        let error = result.unwrap_err();
        assert!(error.to_string().contains(expected), "expected {expected:?} in: {error}");
        assert_eq!(error.kind(), ConfigErrorKind::Malformed);
    }

    #[test]
    fn what_is_no_bundle_is_named() {
        let ca = Ca::new("d");
        fails(Bundle::parse(ca.key_pem()), "private key");
        fails(Bundle::parse(ca.pem() + &ca.key_pem()), "private key");
        fails(Bundle::parse(TestIssuer::new("issuer").jwks()), "ordinary JWKS");
        fails(
            Bundle::parse(ca.pem() + &ca.pem().replace("CERTIFICATE", "TRUSTED CERTIFICATE")),
            "openssl x509",
        );
        fails(Bundle::parse(""), "empty");
        fails(Bundle::parse("{}"), "no `keys`");
        assert_eq!(Bundle::parse(r#"{"keys":null}"#).unwrap().x509_authorities().count(), 0);
        fails(Bundle::parse(ca.pem() + ca.pem().get(..200).unwrap()), "cut short");
        fails(
            Bundle::parse_map(r#"{"trust_domains":{"a.test":{"keys":[]},"a.test":{"keys":[]}}}"#),
            "repeated",
        );
        fails(
            Bundle::parse_map(r#"{"trust_domains":{"a.test":{"keys":[]},"A.test":{"keys":[]}}}"#),
            "repeated",
        );
    }

    #[test]
    fn an_unusable_key_is_skipped() {
        let ca = Ca::new("d");
        let mut document = ca.bundle_json();
        let unusable = [
            json!({ "use": "x509-svid", "kty": "EC", "x5c": ["AAAA"] }),
            json!({ "use": "jwt-svid", "kid": "k", "kty": "oct" }),
            json!({ "use": "new" }),
        ];
        document["keys"].as_array_mut().unwrap().extend(unusable);
        let bundle = Bundle::parse(document.to_string()).unwrap();
        assert_eq!((bundle.x509_authorities().count(), bundle.jwt_key_ids().count()), (1, 1));
    }

    #[test]
    fn a_domain_that_a_map_leaves_out_has_no_authorities() {
        let map = json!({ "trust_domains": { "a": Ca::new("a").bundle_json() } });
        let bundles = Bundles::parse(map.to_string().as_bytes()).unwrap();
        let roots = |name: &str| bundles.for_domain(&name.parse().unwrap()).x509_authorities().count();
        assert_eq!((roots("a"), roots("b")), (1, 0));
    }
}
