//! The keys of one issuer or one trust domain (RFC 7517, section 5), found by `kid`.

use axess_core::{
    ConfigError,
    error::malformed_content,
    json::{self, Members},
};
use axess_reload::text;
use foldhash::HashMap;
use serde_json::{Map, Value};

use crate::{
    jwk::{JwkError, Key, KeyUse, check_is_for_signatures, label},
    x509::files::FileError,
};

/// Bounds the signature checks that one token can cost.
const MAX_CANDIDATES: usize = 4;

/// Public keys that verify tokens. A key that cannot be used is skipped, so that the others still serve.
#[derive(Debug, Default)]
pub struct KeySet {
    /// `None` holds the keys that have no `kid`.
    by_id: HashMap<Option<String>, Vec<Key>>,
    /// Why the first key that could not be used was skipped.
    first_skipped: Option<JwkError>,
}

#[derive(Debug, thiserror::Error)]
#[error("it is not a JWKS: it has no `keys` list")]
struct NoKeysList;

impl KeySet {
    /// Reads an issuer's JWKS, as a user has saved it.
    pub fn parse(bytes: &[u8]) -> Result<Self, ConfigError> {
        Self::parse_for(KeyUse::AccessTokens, &text::decode(bytes).map_err(malformed_content)?)
    }

    /// Reads an issuer's JWKS, as its server has sent it.
    pub fn parse_answer(body: &[u8]) -> Result<Self, ConfigError> {
        Self::parse_for(KeyUse::AccessTokens, &text::decode_answer(body).map_err(malformed_content)?)
    }

    pub(crate) fn parse_for(key_use: KeyUse, text: &str) -> Result<Self, ConfigError> {
        let document = json::parse_object(text.as_bytes()).map_err(malformed_content)?;
        let jwks = listed_keys(&document).ok_or_else(|| malformed_content(NoKeysList))?;
        check_no_private_key(jwks).map_err(malformed_content)?;
        let mut set = Self::default();
        for (index, jwk) in jwks.iter().enumerate() {
            if let Err(error) = check_is_for_signatures(jwk).and_then(|()| set.add(jwk, key_use)) {
                axess_core::log!(warn, index, why = error.to_string(), "skipping a key of a key set");
                set.first_skipped.get_or_insert(error);
            }
        }
        Ok(set)
    }

    pub(crate) fn add(&mut self, jwk: &Value, key_use: KeyUse) -> Result<(), JwkError> {
        let key = Key::parse(jwk, key_use)?;
        self.by_id.entry(label(jwk, "kid")?.map(str::to_owned)).or_default().push(key);
        Ok(())
    }

    /// Why no token can be verified with this set, if that is so. It is a message for the operator.
    pub fn defect(&self) -> Option<String> {
        if self.by_id.values().any(|keys| keys.len() <= MAX_CANDIDATES) {
            return None;
        }
        let cause = if !self.is_empty() {
            format!("more than {MAX_CANDIDATES} keys share a `kid`, or have none")
        } else if let Some(error) = &self.first_skipped {
            format!("the first key is skipped, because {error}")
        } else {
            "it is empty".to_owned()
        };
        Some(format!("its JWKS holds no usable signing key: {cause}"))
    }

    /// The `kid` of each key that has one.
    pub fn ids(&self) -> impl Iterator<Item = &str> {
        self.by_id.iter().flat_map(|(id, keys)| keys.iter().filter_map(move |_| id.as_deref()))
    }

    /// Whether it has no usable key.
    pub fn is_empty(&self) -> bool {
        self.by_id.is_empty()
    }

    /// The keys that may have signed a token with this `kid`. If there are too many to try, it gives none.
    pub fn candidates(&self, id: Option<&str>) -> Vec<&Key> {
        let keys: Vec<_> = match id {
            Some(id) => {
                let with_id = self.by_id.get(&Some(id.to_owned()));
                let without_id = || self.by_id.get(&None);
                with_id.or_else(without_id).into_iter().flatten().collect()
            }
            None => self.by_id.values().flatten().take(MAX_CANDIDATES + 1).collect(),
        };
        if keys.len() > MAX_CANDIDATES { Vec::new() } else { keys }
    }
}

/// The `keys` of a JWKS or a SPIFFE bundle.
pub(crate) fn listed_keys(document: &Map<String, Value>) -> Option<&[Value]> {
    match document.get("keys")? {
        Value::Array(keys) => Some(keys),
        // go-spiffe writes an empty list as `null`, and that must revoke the old keys too.
        Value::Null => Some(&[]),
        _ => None,
    }
}

/// `d` is the private part of every type of key that we read. A published one lets anybody sign.
pub(crate) fn check_no_private_key(jwks: &[Value]) -> Result<(), FileError> {
    if jwks.iter().any(|jwk| jwk.member("d").is_some()) {
        return Err(FileError::UnexpectedPrivateKey);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use axess_testkit::TestIssuer;
    use serde_json::json;

    use super::*;

    fn with_ids(ids: &[Option<&str>]) -> KeySet {
        let mut jwk =
            serde_json::from_str::<Value>(&TestIssuer::new("issuer").jwks()).unwrap()["keys"][0].take();
        let mut set = KeySet::default();
        for id in ids {
            jwk["kid"] = json!(id);
            set.add(&jwk, KeyUse::AccessTokens).unwrap();
        }
        set
    }

    #[test]
    fn a_kid_selects_its_own_keys_or_else_those_without_one() {
        let set = with_ids(&[Some("a"), None, None]);
        assert_eq!([Some("a"), Some("b"), None].map(|id| set.candidates(id).len()), [1, 2, 3]);
        assert!(with_ids(&[Some("a")]).candidates(Some("b")).is_empty());
    }

    #[test]
    fn a_token_cannot_make_us_try_many_keys() {
        let set = with_ids(&[Some("a"); MAX_CANDIDATES + 1]);
        assert!(set.candidates(Some("a")).is_empty() && set.candidates(None).is_empty());
        assert!(set.defect().unwrap().contains("share a `kid`"));
    }
}
