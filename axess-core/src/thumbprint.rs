//! The SHA-256 of a certificate, by which tokens are bound to it (RFC 8705, section 3.1).

use std::{fmt, str::FromStr};

use crate::{
    encoding::{decode_any_base64, encode_base64url, sha256},
    id::IdError,
    macros::deserialize_by_parsing,
    quoting::quote,
};

/// The SHA-256 of a certificate. It prints as RFC 8705's `x5t#S256`, in base64url.
///
/// It parses from either base64 alphabet, and from hex with or without colons.
///
/// ```
/// use axess::workload::Thumbprint;
///
/// // As `openssl x509 -fingerprint -sha256` prints it.
/// let thumbprint: Thumbprint = ["AB"; 32].join(":").parse()?;
/// assert_eq!(thumbprint.as_bytes(), &[0xab; 32]);
/// # Ok::<_, axess::workload::IdError>(())
/// ```
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Thumbprint([u8; 32]);

impl Thumbprint {
    /// The thumbprint of a DER certificate.
    pub fn of(der: &[u8]) -> Self {
        Self(sha256(der))
    }

    /// The digest.
    pub fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }
}

/// Reads a thumbprint in base64, as `cnf` holds it.
pub fn thumbprint_from_base64(text: &str) -> Option<Thumbprint> {
    let bytes = decode_any_base64(text.as_bytes())?;
    bytes.try_into().ok().map(Thumbprint)
}

/// Reads a thumbprint of exactly 64 hex digits, as Envoy writes it.
pub fn thumbprint_from_hex(text: &str) -> Option<Thumbprint> {
    hex::FromHex::from_hex(text).ok().map(Thumbprint)
}

impl From<[u8; 32]> for Thumbprint {
    fn from(digest: [u8; 32]) -> Self {
        Self(digest)
    }
}

impl FromStr for Thumbprint {
    type Err = IdError;

    fn from_str(text: &str) -> Result<Self, IdError> {
        thumbprint_from_base64(text)
            .or_else(|| thumbprint_from_hex(&text.replace(':', "")))
            .ok_or_else(|| IdError(format!("{} is not a SHA-256 in hex or base64", quote(text))))
    }
}

impl fmt::Display for Thumbprint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&encode_base64url(&self.0))
    }
}

impl fmt::Debug for Thumbprint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

deserialize_by_parsing!(Thumbprint);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hex_must_have_exactly_64_digits() {
        assert_eq!(thumbprint_from_hex(&"aB".repeat(32)), Some(Thumbprint([0xab; 32])));
        for text in ["ab".repeat(31), "ab".repeat(33), "+b".repeat(32), "é".repeat(32)] {
            assert_eq!(thumbprint_from_hex(&text), None, "{text}");
        }
    }

    #[test]
    fn what_it_prints_parses_to_the_same() {
        let thumbprint = Thumbprint::of(b"certificate");
        assert_eq!(thumbprint.to_string().parse(), Ok(thumbprint));
    }
}
