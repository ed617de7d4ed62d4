//! Our DPoP key, and its proofs (RFC 9449, section 4).

use std::{
    sync::Mutex,
    time::{SystemTime, UNIX_EPOCH},
};

use aws_lc_rs::{
    rand::SystemRandom,
    signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair},
};
use axess_core::{ConfigError, Thumbprint, encoding::encode_base64url, sync::lock};
use http::{HeaderMap, Method};
use serde_json::json;

use super::error::CallError;

/// The standard sets no limit, and a nonce goes into each proof.
const MAX_NONCE_BYTES: usize = 1024;

/// It is made at the start, and never leaves the process. ES256 is the one algorithm that every server has.
pub(super) struct DpopKey {
    key: EcdsaKeyPair,
    /// The proofs' header, in base64.
    header: String,
}

/// The nonce that one server gave us last. The token endpoint's and the callee's are not interchangeable.
#[derive(Default)]
pub(super) struct Nonce(Mutex<Option<String>>);

/// What one proof says.
pub(super) struct ProofOf<'a> {
    pub(super) method: &'a Method,
    /// Without its query.
    pub(super) url: &'a str,
    /// The hash of the token that goes with it. A request for a token has none.
    pub(super) token_hash: Option<Thumbprint>,
    pub(super) nonce: &'a Nonce,
    pub(super) now: SystemTime,
}

impl DpopKey {
    pub(super) fn generate() -> Result<Self, ConfigError> {
        let failed = || ConfigError::new("cannot make a DPoP key");
        let key = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).map_err(|_| failed())?;
        // The public key is the byte 4, and then its two coordinates.
        let point = key.public_key().as_ref().get(1..).ok_or_else(failed)?;
        let (x, y) = point.split_at(point.len() / 2);
        let jwk = json!({ "kty": "EC", "crv": "P-256", "x": encode_base64url(x), "y": encode_base64url(y) });
        let header = json!({ "typ": "dpop+jwt", "alg": "ES256", "jwk": jwk });
        Ok(Self { key, header: encode_base64url(header.to_string().as_bytes()) })
    }

    pub(super) fn sign(&self, proof: &ProofOf<'_>) -> Result<String, CallError> {
        let failed = |_| CallError::no_token("cannot sign a DPoP proof");
        let mut id = [0; 16];
        aws_lc_rs::rand::fill(&mut id).map_err(failed)?;
        let claims = axess_core::json::without_nulls(json!({
            "jti": encode_base64url(&id),
            "htm": proof.method.as_str(),
            "htu": proof.url,
            "iat": proof.now.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs(),
            "ath": proof.token_hash.map(|hash| hash.to_string()),
            "nonce": *lock(&proof.nonce.0),
        }));
        let signed = format!("{}.{}", self.header, encode_base64url(claims.to_string().as_bytes()));
        let signature = self.key.sign(&SystemRandom::new(), signed.as_bytes()).map_err(failed)?;
        Ok(format!("{signed}.{}", encode_base64url(signature.as_ref())))
    }
}

impl Nonce {
    /// Keeps a response's `DPoP-Nonce`, and says whether it had one.
    pub(super) fn take_from(&self, response: &HeaderMap) -> bool {
        let nonce = response.get("dpop-nonce").and_then(|value| value.to_str().ok());
        let Some(nonce) = nonce.filter(|nonce| nonce.len() <= MAX_NONCE_BYTES) else { return false };
        *lock(&self.0) = Some(nonce.to_owned());
        true
    }
}
