//! One public key that verifies tokens, from its JWK (RFC 7517, and RFC 7518, section 6).
//!
//! A key is parsed once, for exactly the algorithms that fit its type. A token's `alg` can only choose
//! among those, so it can ask neither for `none` nor for an HMAC with the public key as its secret.
//! aws-lc-rs is called directly, so no process-wide crypto provider plays a part.

use aws_lc_rs::{
    error::KeyRejected,
    signature::{self, ParsedPublicKey, RsaParameters, RsaPublicKeyComponents, VerificationAlgorithm},
};
use axess_core::{
    encoding::decode_any_base64,
    json::{Members, NotAString},
};
use serde_json::Value;

const RSA_ALGORITHMS: [(Algorithm, &RsaParameters); 6] = [
    (Algorithm::Rs256, &signature::RSA_PKCS1_2048_8192_SHA256),
    (Algorithm::Rs384, &signature::RSA_PKCS1_2048_8192_SHA384),
    (Algorithm::Rs512, &signature::RSA_PKCS1_2048_8192_SHA512),
    (Algorithm::Ps256, &signature::RSA_PSS_2048_8192_SHA256),
    (Algorithm::Ps384, &signature::RSA_PSS_2048_8192_SHA384),
    (Algorithm::Ps512, &signature::RSA_PSS_2048_8192_SHA512),
];

/// The first byte of an elliptic curve point that has both coordinates (SEC 1, section 2.3.3).
const UNCOMPRESSED_POINT: u8 = 4;

/// A signature algorithm that we accept: the nine of the JWT-SVID standard, and Ed25519.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "each variant is named after its `alg` in RFC 7518, section 3.1")]
pub enum Algorithm {
    Rs256,
    Rs384,
    Rs512,
    Ps256,
    Ps384,
    Ps512,
    Es256,
    Es384,
    Es512,
    Ed25519,
}

/// A public key.
#[derive(Debug)]
pub struct Key {
    /// Entra's limit on the `iss` that this key may sign for.
    pub issuer: Option<String>,
    /// The key as each of its algorithms takes it.
    verifiers: Vec<(Algorithm, ParsedPublicKey)>,
}

/// The tokens that a key is to verify.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum KeyUse {
    JwtSvids,
    AccessTokens,
}

/// Why a key cannot be used.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum JwkError {
    #[error(transparent)]
    NotAString(#[from] NotAString),
    #[error("its `{0}` is unreadable")]
    Unreadable(&'static str),
    #[error("its `kty` is missing or unsupported")]
    UnsupportedType,
    #[error("its curve is unsupported")]
    UnsupportedCurve,
    #[error("its `alg` is unsupported, or does not fit the key")]
    UnfitAlgorithm,
    #[error("an RSA key must have 2048 to 8192 bits")]
    RsaSize,
    #[error("a coordinate is too long")]
    LongCoordinate,
    #[error("an Ed25519 key must have 32 bytes")]
    Ed25519Size,
    #[error("an Ed25519 key cannot sign JWT-SVIDs")]
    Ed25519ForJwtSvids,
    #[error("its `key_ops` is not a list")]
    OperationsNotAList,
    #[error("it is not for signatures")]
    NotForSignatures,
    #[error(transparent)]
    Rejected(#[from] KeyRejected),
}

impl Algorithm {
    /// The algorithm with this `alg`, if we accept it.
    pub fn named(name: &str) -> Option<Self> {
        Some(match name {
            "RS256" => Self::Rs256,
            "RS384" => Self::Rs384,
            "RS512" => Self::Rs512,
            "PS256" => Self::Ps256,
            "PS384" => Self::Ps384,
            "PS512" => Self::Ps512,
            "ES256" => Self::Es256,
            "ES384" => Self::Es384,
            "ES512" => Self::Es512,
            // RFC 8037 has the first name, and RFC 9864 the second. With an Ed25519 key they mean the same.
            "EdDSA" | "Ed25519" => Self::Ed25519,
            _ => return None,
        })
    }

    /// The JWT-SVID standard, section 2.1, lists only RS, PS and ES.
    pub fn may_sign_jwt_svids(self) -> bool {
        self != Self::Ed25519
    }
}

impl Key {
    pub(crate) fn parse(jwk: &Value, key_use: KeyUse) -> Result<Self, JwkError> {
        let mut verifiers = match jwk.get("kty").and_then(Value::as_str) {
            Some("RSA") => rsa_verifiers(jwk)?,
            Some("EC") => vec![ecdsa_verifier(jwk)?],
            Some("OKP") => vec![ed25519_verifier(jwk)?],
            _ => return Err(JwkError::UnsupportedType),
        };
        // RFC 8725, section 3.1: a key that names its algorithm is used with no other.
        if let Some(name) = label(jwk, "alg")? {
            verifiers.retain(|(algorithm, _)| Some(*algorithm) == Algorithm::named(name));
        }
        if verifiers.is_empty() {
            return Err(JwkError::UnfitAlgorithm);
        }
        if key_use == KeyUse::JwtSvids
            && verifiers.iter().any(|(algorithm, _)| !algorithm.may_sign_jwt_svids())
        {
            return Err(JwkError::Ed25519ForJwtSvids);
        }
        Ok(Self { issuer: jwk.text_member("issuer")?.map(str::to_owned), verifiers })
    }

    /// Whether this key has signed `message` with this algorithm.
    pub fn verifies(&self, algorithm: Algorithm, message: &[u8], signature: &[u8]) -> bool {
        match self.verifiers.iter().find(|(own, _)| *own == algorithm) {
            Some((_, key)) => key.verify_sig(message, signature).is_ok(),
            None => false,
        }
    }
}

/// Parses a key that comes by itself, as a DPoP proof's does.
pub fn parse_public_key(jwk: &Value) -> Result<Key, impl std::error::Error> {
    Key::parse(jwk, KeyUse::AccessTokens)
}

/// Reads `kid`, `alg` or `use`. Some servers write an empty string for one that is not set.
pub(crate) fn label<'a>(jwk: &'a Value, name: &'static str) -> Result<Option<&'a str>, JwkError> {
    Ok(jwk.text_member(name)?.filter(|text| !text.is_empty()))
}

/// RFC 7517, sections 4.2 and 4.3. A key that says nothing of its purpose may verify.
pub(crate) fn check_is_for_signatures(jwk: &Value) -> Result<(), JwkError> {
    let may_verify = match jwk.member("key_ops") {
        None => true,
        // .NET's serializers write an empty list for one that is not set.
        Some(Value::Array(operations)) => {
            operations.is_empty() || operations.iter().any(|operation| operation == "verify")
        }
        Some(Value::String(operation)) => operation == "verify",
        Some(_) => return Err(JwkError::OperationsNotAList),
    };
    if !may_verify || !matches!(label(jwk, "use")?, None | Some("sig" | "jwt-svid")) {
        return Err(JwkError::NotForSignatures);
    }
    Ok(())
}

fn rsa_verifiers(jwk: &Value) -> Result<Vec<(Algorithm, ParsedPublicKey)>, JwkError> {
    let key = RsaPublicKeyComponents { n: integer(jwk, "n")?, e: integer(jwk, "e")? };
    // RFC 7518, section 3.3, sets the lower bound.
    if !(2048..=8192).contains(&(key.n.len() * 8)) {
        return Err(JwkError::RsaSize);
    }
    let mut verifiers = Vec::new();
    for (algorithm, parameters) in RSA_ALGORITHMS {
        verifiers.push((algorithm, key.to_parsed_public_key(parameters)?));
    }
    Ok(verifiers)
}

fn ecdsa_verifier(jwk: &Value) -> Result<(Algorithm, ParsedPublicKey), JwkError> {
    let (algorithm, verification, coordinate_bytes): (_, &dyn VerificationAlgorithm, usize) =
        match jwk.get("crv").and_then(Value::as_str) {
            Some("P-256") => (Algorithm::Es256, &signature::ECDSA_P256_SHA256_FIXED, 32),
            Some("P-384") => (Algorithm::Es384, &signature::ECDSA_P384_SHA384_FIXED, 48),
            Some("P-521") => (Algorithm::Es512, &signature::ECDSA_P521_SHA512_FIXED, 66),
            _ => return Err(JwkError::UnsupportedCurve),
        };
    let mut point = vec![UNCOMPRESSED_POINT];
    for coordinate in [integer(jwk, "x")?, integer(jwk, "y")?] {
        let padding = coordinate_bytes.checked_sub(coordinate.len()).ok_or(JwkError::LongCoordinate)?;
        point.extend(std::iter::repeat_n(0, padding).chain(coordinate));
    }
    Ok((algorithm, ParsedPublicKey::new(verification, point)?))
}

/// RFC 8037, section 2. `x` is a string of bytes and not an integer, so its leading zeros count.
fn ed25519_verifier(jwk: &Value) -> Result<(Algorithm, ParsedPublicKey), JwkError> {
    if jwk.text_member("crv")? != Some("Ed25519") {
        return Err(JwkError::UnsupportedCurve);
    }
    let point = <[u8; 32]>::try_from(octets(jwk, "x")?).map_err(|_| JwkError::Ed25519Size)?;
    Ok((Algorithm::Ed25519, ParsedPublicKey::new(&signature::ED25519, point)?))
}

fn octets(jwk: &Value, name: &'static str) -> Result<Vec<u8>, JwkError> {
    let decoded = jwk.text_member(name)?.and_then(|text| decode_any_base64(text.as_bytes()));
    decoded.ok_or(JwkError::Unreadable(name))
}

/// A big-endian integer without leading zeros. Some writers add a sign byte, and others drop the padding.
fn integer(jwk: &Value, name: &'static str) -> Result<Vec<u8>, JwkError> {
    Ok(octets(jwk, name)?.into_iter().skip_while(|byte| *byte == 0).collect())
}

#[cfg(test)]
mod tests {
    use axess_testkit::TestIssuer;
    use serde_json::json;

    use super::*;

    fn jwk_of(issuer: &TestIssuer) -> Value {
        serde_json::from_str::<Value>(&issuer.jwks()).unwrap()["keys"][0].take()
    }

    #[test]
    fn no_symmetric_or_empty_algorithm_has_a_name() {
        for name in ["none", "None", "HS256", "es256", ""] {
            assert_eq!(Algorithm::named(name), None, "{name}");
        }
    }

    #[test]
    fn a_key_verifies_only_with_its_own_algorithm() {
        let issuer = TestIssuer::new("issuer");
        let (key, token) =
            (Key::parse(&jwk_of(&issuer), KeyUse::AccessTokens).unwrap(), issuer.sign_raw("{}", "{}"));
        let (message, signature) = token.rsplit_once('.').unwrap();
        let signature = decode_any_base64(signature.as_bytes()).unwrap();
        assert!(key.verifies(Algorithm::Es256, message.as_bytes(), &signature));
        assert!(!key.verifies(Algorithm::Es384, message.as_bytes(), &signature));
        assert!(!key.verifies(Algorithm::Es256, b"another message", &signature));
    }

    #[test]
    fn a_weak_or_mislabelled_key_is_refused() {
        let error = |jwk: &Value| Key::parse(jwk, KeyUse::AccessTokens).unwrap_err();
        assert_eq!(error(&json!({ "kty": "oct", "k": "AAAA" })), JwkError::UnsupportedType);
        assert_eq!(error(&json!({ "kty": "RSA", "n": "____".repeat(43), "e": "AQAB" })), JwkError::RsaSize);
        let mut mislabelled = jwk_of(&TestIssuer::new("issuer"));
        mislabelled["alg"] = "RS256".into();
        assert_eq!(error(&mislabelled), JwkError::UnfitAlgorithm);
    }
}
