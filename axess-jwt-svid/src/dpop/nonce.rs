//! Server nonces (RFC 9449, section 9).
//!
//! A nonce is the time at which it was made, and an HMAC of that time. Nothing is stored, so each replica
//! that has the key accepts the others' nonces. A nonce only shows that a proof is recent, and may be used often.

use std::{
    sync::Arc,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use aws_lc_rs::hmac;
use axess_core::{
    Clock, ConfigError, ConfigErrorKind, Reason, Rejection,
    call::Call,
    encoding::{decode_base64url, encode_base64url},
    error::{config_error, with_context},
    time::{later, unix_time},
};
use axess_reload::{reloadable::Reloadable, source::Source, text};
use http::HeaderValue;

use crate::secret::SecretOrigin;

const LIFE: Duration = Duration::from_secs(300);
/// Past this age, the response carries a new nonce. A busy client then never meets a refusal (section 8.2).
const RENEW_AFTER: Duration = Duration::from_secs(60);
const MIN_KEY_LENGTH: usize = 32;
/// It keeps a nonce from passing for anything else that is signed with the same key.
const PURPOSE: &[u8] = b"axess dpop nonce 1 ";

pub(super) struct Nonces(Arc<Reloadable<Vec<hmac::Key>>>);

impl Nonces {
    pub(super) fn start(origin: &SecretOrigin, clock: &Clock) -> Result<Self, ConfigError> {
        origin.load_with("DPoP nonce key", clock, parse_keys).map(Self)
    }

    pub(super) fn source(&self) -> Arc<dyn Source> {
        self.0.clone()
    }

    /// Checks a proof's nonce, and puts a new one in the response if the client needs it.
    pub(super) fn check(
        &self,
        nonce: Option<&str>,
        leeway: Duration,
        call: &mut Call,
    ) -> Result<(), Rejection> {
        self.0.with_last(|keys| {
            let (keys, now) = (keys.map_or(&[][..], |keys| keys.as_slice()), call.now);
            let made_at = match nonce.map(|nonce| read(nonce, keys)) {
                None => Err("has no nonce"),
                Some(None) => Err("has a nonce that none of our keys has signed"),
                Some(Some(made_at)) if now > later(made_at, LIFE) => Err("has a nonce that has expired"),
                Some(Some(made_at)) if made_at > later(now, leeway) => {
                    Err("has a nonce from a clock that is ahead of ours")
                }
                Some(Some(made_at)) => Ok(made_at),
            };
            if !made_at.is_ok_and(|made_at| now <= later(made_at, RENEW_AFTER)) {
                let nonce = keys.first().and_then(|key| HeaderValue::try_from(make(key, now)).ok());
                call.response_headers.dpop_nonce = nonce.map(Box::new);
            }
            made_at.map(drop).map_err(|why| Reason::UseDpopNonce.because(format!("the DPoP proof {why}")))
        })
    }
}

/// For the test kit: the nonce that a service with this key makes at this time.
pub fn nonce_for(key: &str, time: SystemTime) -> String {
    make(&hmac_key(key), time)
}

fn make(key: &hmac::Key, time: SystemTime) -> String {
    let seconds = time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs().to_be_bytes();
    let tag = hmac::sign(key, &[PURPOSE, &seconds].concat());
    encode_base64url(&[&seconds, tag.as_ref()].concat())
}

/// The time at which a nonce was made, if one of `keys` has signed it.
fn read(nonce: &str, keys: &[hmac::Key]) -> Option<SystemTime> {
    let bytes = decode_base64url(nonce.as_bytes())?;
    let (seconds, tag) = bytes.split_first_chunk::<8>()?;
    let signed = [PURPOSE, seconds].concat();
    let is_ours = keys.iter().any(|key| hmac::verify(key, &signed, tag).is_ok());
    is_ours.then(|| unix_time(i64::from_be_bytes(*seconds)))
}

fn hmac_key(key: &str) -> hmac::Key {
    hmac::Key::new(hmac::HMAC_SHA256, key.as_bytes())
}

/// One key on each line.
fn parse_keys(text: &str) -> Result<Vec<hmac::Key>, ConfigError> {
    let malformed = |why: &str| {
        config_error(ConfigErrorKind::Malformed, format!("{why}; make one with `openssl rand -hex 32`"))
    };
    let mut keys = Vec::new();
    for (number, line) in text::entries(text) {
        // A line with spaces in it is more likely a sentence, or the first line of a PEM file, than a secret.
        if line.len() < MIN_KEY_LENGTH || !line.bytes().all(|byte| byte.is_ascii_graphic()) {
            let fault =
                malformed(&format!("a nonce key needs {MIN_KEY_LENGTH} ASCII characters, and no space"));
            return Err(with_context(format_args!("line {number}"), fault));
        }
        keys.push(hmac_key(line));
    }
    if keys.is_empty() {
        return Err(malformed("it holds no nonce key"));
    }
    Ok(keys)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_nonce_whose_time_was_changed_is_not_ours() {
        let keys = [hmac_key("key")];
        let nonce = make(&keys[0], unix_time(1000));
        assert_eq!(read(&nonce, &keys), Some(unix_time(1000)));
        let mut bytes = decode_base64url(nonce.as_bytes()).unwrap();
        assert_eq!(read(&encode_base64url(&bytes[..8]), &keys), None);
        bytes[7] += 1;
        assert_eq!(read(&encode_base64url(&bytes), &keys), None);
    }
}
