//! Digests, and the dialects of base64 that credentials come in.

use base64::{
    Engine, alphabet,
    engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig, general_purpose::URL_SAFE_NO_PAD},
};

const ANY_PADDING: GeneralPurposeConfig =
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent);
const STANDARD: GeneralPurpose = GeneralPurpose::new(&alphabet::STANDARD, ANY_PADDING);
const URL_SAFE: GeneralPurpose = GeneralPurpose::new(&alphabet::URL_SAFE, ANY_PADDING);

/// The SHA-256 of these bytes.
pub fn sha256(bytes: &[u8]) -> [u8; 32] {
    let mut digest = [0; 32];
    digest.copy_from_slice(aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, bytes).as_ref());
    digest
}

/// Compares two secrets in a time that does not show where they differ.
pub fn constant_time_eq(a: &[u8], b: &[u8]) -> bool {
    aws_lc_rs::constant_time::verify_slices_are_equal(a, b).is_ok()
}

/// Decodes standard base64 (RFC 4648, section 4), padded or not.
pub fn decode_base64(text: &[u8]) -> Option<Vec<u8>> {
    STANDARD.decode(text).ok()
}

/// Decodes base64url without padding (RFC 7515, section 2). Each value has one spelling in it.
pub fn decode_base64url(text: &[u8]) -> Option<Vec<u8>> {
    URL_SAFE_NO_PAD.decode(text).ok()
}

/// Encodes as base64url, without padding.
pub fn encode_base64url(bytes: &[u8]) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

/// Decodes a value that should be base64url, in either alphabet, padded or not.
///
/// Google writes `x5t#S256` in the standard alphabet, and some issuers write their keys in it.
pub fn decode_any_base64(text: &[u8]) -> Option<Vec<u8>> {
    URL_SAFE.decode(text).or_else(|_| STANDARD.decode(text)).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn base64url_has_one_spelling() {
        assert_eq!(decode_base64url(b"_w"), Some(vec![0xff]));
        for other in ["_w==", "/w", "_x", "_ w"] {
            assert_eq!(decode_base64url(other.as_bytes()), None, "{other}");
        }
    }

    #[test]
    fn either_alphabet_is_read_but_not_a_mixture() {
        assert_eq!(decode_any_base64(b"-_8"), Some(vec![0xfb, 0xff]));
        assert_eq!(decode_any_base64(b"+/8="), Some(vec![0xfb, 0xff]));
        assert_eq!(decode_any_base64(b"+_8"), None);
    }
}
