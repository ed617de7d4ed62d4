//! Reads a proof, and verifies that the token's key has signed it (RFC 9449, sections 4.2 and 6.1).
//!
//! A proof brings its own key, which proves nothing by itself. The key counts only because its thumbprint
//! is in the token, and that is compared before the key is parsed or the signature checked.

use std::{
    collections::BTreeMap,
    sync::{Arc, OnceLock},
    time::SystemTime,
};

use axess_core::{Limits, Reason, Rejection, Thumbprint, cache::Cache, json::Members};
use axess_trust::jwk::{Algorithm, Key, parse_public_key};
use http::{HeaderMap, HeaderName, HeaderValue};
use serde_json::Value;

use crate::{
    claims::{Claims, JwtKind},
    header::secret_header,
    jws::Segments,
};

const DPOP: HeaderName = HeaderName::from_static("dpop");

/// The members of private and symmetric keys (RFC 7518, section 6, and RFC 8037, section 2).
const PRIVATE_MEMBERS: [&str; 8] = ["d", "p", "q", "dp", "dq", "qi", "oth", "k"];

/// A generous estimate of what a parsed key holds for each byte of its JWK. An RSA key is parsed six times.
const KEY_BYTES_PER_JWK_BYTE: usize = 16;

/// A proof whose header is in the right form. Its signature is not verified yet.
pub(super) struct UnverifiedProof<'a> {
    segments: Segments<'a>,
    header: Arc<ProofHeader>,
}

/// What follows from the bytes of a proof's header alone.
struct ProofHeader {
    algorithm: Algorithm,
    /// The public key, in the one spelling that RFC 7638 gives it.
    jwk: String,
    thumbprint: Thumbprint,
    /// It is parsed when a token is first found to name it.
    key: OnceLock<Result<Key, Rejection>>,
}

/// Headers that have been read, under their whole text. A client sends the same one with each proof.
pub(super) struct ProofHeaders(Cache<ProofHeader>);

/// Keeps proofs out of `Debug` output. One whose token is refused has not been used up, and may still work.
pub(crate) fn hide_proofs(headers: &mut HeaderMap) {
    // A fault in the header matters only once a token needs a proof.
    let _ = secret_header(headers, &DPOP, Reason::InvalidDpopProof);
}

/// The request's one `DPoP` header.
pub(super) fn proof_header(headers: &mut HeaderMap, limits: &Limits) -> Result<HeaderValue, Rejection> {
    let Some(value) = secret_header(headers, &DPOP, Reason::InvalidDpopProof)? else {
        return Err(Reason::InvalidDpopProof
            .because("the token has the DPoP scheme, but the request has no DPoP header"));
    };
    let (max, size) = (limits.token_bytes, value.len());
    if size > max {
        return Err(invalid(format!("expected at most {max} bytes, found {size}")));
    }
    Ok(value.clone())
}

impl ProofHeaders {
    pub(super) fn new(limits: &Limits) -> Self {
        Self(Cache::new("dpop header", limits))
    }

    pub(super) fn parse<'a>(
        &self,
        text: &'a [u8],
        now: SystemTime,
    ) -> Result<UnverifiedProof<'a>, Rejection> {
        let segments = Segments::split(JwtKind::Proof, text).ok_or_else(not_a_jwt)?;
        if let Some(header) = self.0.get(segments.header, now) {
            return Ok(UnverifiedProof { segments, header });
        }
        let header = Arc::new(ProofHeader::read(&segments)?);
        self.0.insert(segments.header, header.clone(), KEY_BYTES_PER_JWK_BYTE * header.jwk.len(), now);
        Ok(UnverifiedProof { segments, header })
    }
}

impl ProofHeader {
    fn read(segments: &Segments<'_>) -> Result<Self, Rejection> {
        let header = segments.read_header()?.ok_or_else(not_a_jwt)?;
        header.check_type(&[Some("dpop+jwt")])?;
        header.check_no_extension()?;
        let algorithm = header.algorithm()?;
        let jwk = canonical_key(header.embedded_key().ok_or_else(|| invalid("its header has no `jwk`"))?)?;
        Ok(Self { algorithm, thumbprint: Thumbprint::of(jwk.as_bytes()), jwk, key: OnceLock::new() })
    }
}

impl UnverifiedProof<'_> {
    pub(super) fn algorithm(&self) -> Algorithm {
        self.header.algorithm
    }

    /// Returns the claims, if the key with the thumbprint `jkt` has signed them.
    pub(super) fn verify(self, jkt: Thumbprint) -> Result<Claims, Rejection> {
        let ProofHeader { algorithm, jwk, thumbprint, key } = &*self.header;
        if *thumbprint != jkt {
            return Err(Reason::BindingMismatch.because(format!(
                "the token is bound to the key {jkt}, but the DPoP proof has the key {thumbprint}"
            )));
        }
        let key = key.get_or_init(|| parse_key(jwk)).as_ref().map_err(Rejection::clone)?;
        self.segments.verify_with(*algorithm, key)
    }
}

fn parse_key(jwk: &str) -> Result<Key, Rejection> {
    let members = serde_json::from_str(jwk).map_err(invalid)?;
    parse_public_key(&members).map_err(|error| invalid(format!("its `jwk`: {error}")))
}

/// The JSON whose SHA-256 is the key's thumbprint: its required members, in order, with no spaces (RFC 7638, section 3).
///
/// The key is parsed from this text alone, so a member that the thumbprint does not cover has no effect.
fn canonical_key(jwk: &Value) -> Result<String, Rejection> {
    if let Some(name) = PRIVATE_MEMBERS.into_iter().find(|name| jwk.member(name).is_some()) {
        return Err(invalid(format!(
            "its `jwk` has the private member `{name}`; that key is no longer secret"
        )));
    }
    let required: &[&str] = match jwk.member("kty").and_then(Value::as_str) {
        Some("EC") => &["crv", "kty", "x", "y"],
        Some("OKP") => &["crv", "kty", "x"],
        Some("RSA") => &["e", "kty", "n"],
        _ => return Err(invalid("its `jwk` is not a key of the type EC, OKP or RSA")),
    };
    let mut members = BTreeMap::new();
    for name in required {
        let value = jwk.member(name).and_then(Value::as_str);
        members.insert(name, value.ok_or_else(|| invalid(format!("its `jwk` has no string in `{name}`")))?);
    }
    serde_json::to_string(&members).map_err(invalid)
}

fn not_a_jwt() -> Rejection {
    invalid("it is not one JWT")
}

fn invalid(why: impl std::fmt::Display) -> Rejection {
    JwtKind::Proof.invalid(why)
}

#[cfg(test)]
mod tests {
    use axess_core::challenge::DPOP_ALGORITHMS;
    use serde_json::json;

    use super::*;

    #[test]
    fn a_thumbprint_covers_the_required_members_in_order() {
        let jwk =
            json!({ "y": "2", "x": "\"", "kid": "a", "kty": "EC", "ext": true, "crv": "P-256", "d": null });
        assert_eq!(canonical_key(&jwk).unwrap(), r#"{"crv":"P-256","kty":"EC","x":"\"","y":"2"}"#);
    }

    #[test]
    fn each_algorithm_that_a_challenge_offers_is_accepted() {
        for name in DPOP_ALGORITHMS.split(' ') {
            assert!(Algorithm::named(name).is_some(), "{name}");
        }
    }
}
