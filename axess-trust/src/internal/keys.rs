//! Public keys that verify tokens. Each is parsed once, by aws-lc-rs itself, so no process-wide provider plays a part.

use aws_lc_rs::signature::{
    self as sig, ParsedPublicKey, RsaParameters, RsaPublicKeyComponents, VerificationAlgorithm,
};
use axess_core::{
    ConfigError,
    internal::{base64url, json, text},
};
use foldhash::HashMap;
use serde_json::{Map, Value};

/// Bounds the signature checks that one token can cost.
const MOST_CANDIDATES: usize = 4;

const RSA: [(&str, &RsaParameters); 6] = [
    ("RS256", &sig::RSA_PKCS1_2048_8192_SHA256),
    ("RS384", &sig::RSA_PKCS1_2048_8192_SHA384),
    ("RS512", &sig::RSA_PKCS1_2048_8192_SHA512),
    ("PS256", &sig::RSA_PSS_2048_8192_SHA256),
    ("PS384", &sig::RSA_PSS_2048_8192_SHA384),
    ("PS512", &sig::RSA_PSS_2048_8192_SHA512),
];

/// The curve, its algorithm, and the bytes in a coordinate.
const CURVES: [(&str, &str, &dyn VerificationAlgorithm, usize); 3] = [
    ("P-256", "ES256", &sig::ECDSA_P256_SHA256_FIXED, 32),
    ("P-384", "ES384", &sig::ECDSA_P384_SHA384_FIXED, 48),
    ("P-521", "ES512", &sig::ECDSA_P521_SHA512_FIXED, 66),
];

/// One of the JWT-SVID standard's nine algorithms.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Algorithm(&'static str);

#[derive(Default)]
pub struct KeySet(HashMap<Option<String>, Vec<Key>>);

pub struct Key {
    /// Entra's limit on the `iss` that this key may sign for.
    pub issuer: Option<String>,
    verifiers: Vec<(Algorithm, ParsedPublicKey)>,
}

impl Algorithm {
    pub fn named(name: &str) -> Option<Self> {
        let known = RSA.iter().map(|(name, _)| *name).chain(CURVES.iter().map(|(_, name, ..)| *name));
        known.into_iter().find(|known| *known == name).map(Self)
    }
}

impl KeySet {
    /// An issuer's JWKS.
    pub fn parse(bytes: &[u8]) -> Result<Self, ConfigError> {
        let document = json::object(text::decode(bytes)?.as_bytes()).map_err(ConfigError::new)?;
        let keys = Self::listed_in(&document);
        let keys = keys.ok_or_else(|| ConfigError::new("it is not a JWKS: it has no `keys` list"))?;
        if keys.iter().any(|key| key.get("d").is_some()) {
            return Err(ConfigError::new(super::certificates::PRIVATE_KEY));
        }
        Ok(Self::from_keys(keys))
    }

    /// go-spiffe writes no keys as `null`, and that must revoke too.
    pub(crate) fn listed_in(document: &Map<String, Value>) -> Option<&[Value]> {
        let keys = document.get("keys")?;
        keys.as_array().map(Vec::as_slice).or(keys.is_null().then_some(&[]))
    }

    pub(crate) fn from_keys(keys: &[Value]) -> Self {
        let mut set = Self::default();
        for (index, key) in keys.iter().enumerate() {
            let operations = key.get("key_ops").and_then(Value::as_array);
            let signs = key.get("use").is_none_or(|usage| usage == "sig" || usage == "jwt-svid")
                && operations
                    .is_none_or(|operations| operations.iter().any(|operation| operation == "verify"));
            if let Err(why) = if signs { set.add(key) } else { Err("it is not for signatures".into()) } {
                tracing::warn!(target: "axess", index, why, "skipping a key of a key set");
            }
        }
        set
    }

    pub(crate) fn add(&mut self, jwk: &Value) -> Result<(), String> {
        let member = |name: &str| match jwk.get(name) {
            Some(value) => value.as_str().map(Some).ok_or(format!("its `{name}` is not a string")),
            None => Ok(None),
        };
        let mut verifiers = verifiers(jwk)?;
        if let Some(only) = member("alg")? {
            verifiers.retain(|(algorithm, _)| algorithm.0 == only);
        }
        if verifiers.is_empty() {
            return Err("its `alg` is unsupported, or does not fit the key".into());
        }
        let key = Key { issuer: member("issuer")?.map(str::to_owned), verifiers };
        self.0.entry(member("kid")?.map(str::to_owned)).or_default().push(key);
        Ok(())
    }

    pub fn ids(&self) -> impl Iterator<Item = &str> {
        self.0.iter().flat_map(|(id, keys)| keys.iter().filter_map(move |_| id.as_deref()))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The keys that a token with this `kid` may be signed by. A token without one fits a small set only.
    pub fn candidates(&self, id: Option<&str>) -> Vec<&Key> {
        let keys: Vec<_> = match id {
            Some(id) => {
                self.0.get(&Some(id.to_owned())).or_else(|| self.0.get(&None)).into_iter().flatten().collect()
            }
            None => self.0.values().flatten().take(MOST_CANDIDATES + 1).collect(),
        };
        if keys.len() > MOST_CANDIDATES { Vec::new() } else { keys }
    }
}

impl Key {
    pub fn verifies(&self, algorithm: Algorithm, message: &[u8], signature: &[u8]) -> bool {
        self.verifiers
            .iter()
            .any(|(fits, key)| *fits == algorithm && key.verify_sig(message, signature).is_ok())
    }
}

fn verifiers(jwk: &Value) -> Result<Vec<(Algorithm, ParsedPublicKey)>, String> {
    let number = |name: &str| {
        let encoded = jwk.get(name).and_then(Value::as_str).map(|text| text.trim_end_matches('='));
        let bytes = encoded
            .and_then(|text| base64url(text.as_bytes()))
            .ok_or(format!("its `{name}` is unreadable"))?;
        // Some writers keep a sign byte, and others drop leading zeros.
        Ok::<Vec<u8>, String>(bytes.into_iter().skip_while(|byte| *byte == 0).collect())
    };
    match jwk.get("kty").and_then(Value::as_str) {
        Some("RSA") => {
            let key = RsaPublicKeyComponents { n: number("n")?, e: number("e")? };
            if !(256..=1024).contains(&key.n.len()) {
                return Err("an RSA key must have 2048 to 8192 bits".into());
            }
            let parsed =
                RSA.map(|(name, parameters)| Ok((Algorithm(name), key.to_parsed_public_key(parameters)?)));
            parsed
                .into_iter()
                .collect::<Result<_, aws_lc_rs::error::KeyRejected>>()
                .map_err(|error| error.to_string())
        }
        Some("EC") => {
            let curve = CURVES.iter().find(|(curve, ..)| jwk.get("crv").is_some_and(|named| named == curve));
            let (_, name, algorithm, size) = curve.ok_or("its curve is unsupported")?;
            let mut point = vec![4];
            for coordinate in [number("x")?, number("y")?] {
                let padding = size.checked_sub(coordinate.len()).ok_or("a coordinate is too long")?;
                point.extend(std::iter::repeat_n(0, padding).chain(coordinate));
            }
            Ok(vec![(
                Algorithm(name),
                ParsedPublicKey::new(*algorithm, point).map_err(|error| error.to_string())?,
            )])
        }
        _ => Err("its `kty` is missing or unsupported".into()),
    }
}
