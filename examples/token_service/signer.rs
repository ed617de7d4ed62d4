//! Signs access tokens with the crate `jsonwebtoken`, and publishes the key that verifies them.

use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair};
use axess::BoxError;
use jsonwebtoken::{
    Algorithm, EncodingKey, Header,
    jwk::{Jwk, JwkSet, PublicKeyUse, ThumbprintHash},
};
use serde_json::{Map, Value};

pub struct Signer {
    private_key: EncodingKey,
    public_key: Jwk,
}

impl Signer {
    /// Makes a throwaway key. A real service loads its own, and rotates it.
    pub fn generate() -> Result<Self, BoxError> {
        let pkcs8 = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING)?.to_pkcs8v1()?;
        let private_key = EncodingKey::from_ec_der(pkcs8.as_ref());
        let mut public_key = Jwk::from_encoding_key(&private_key, Algorithm::ES256)?;
        // A new key gets a new `kid`, which tells verifiers to fetch the key set again.
        public_key.common.key_id = Some(public_key.thumbprint(ThumbprintHash::SHA256)?);
        public_key.common.public_key_use = Some(PublicKeyUse::Signature);
        Ok(Self { private_key, public_key })
    }

    pub fn jwks(&self) -> JwkSet {
        JwkSet { keys: vec![self.public_key.clone()] }
    }

    pub fn sign(&self, claims: &Map<String, Value>) -> jsonwebtoken::errors::Result<String> {
        let mut header = Header::new(Algorithm::ES256);
        // This type keeps the token from passing for another kind of JWT (RFC 9068, section 2.1).
        header.typ = Some("at+jwt".into());
        header.kid = self.public_key.common.key_id.clone();
        jsonwebtoken::encode(&header, claims, &self.private_key)
    }
}
