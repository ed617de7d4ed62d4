//! Certificates and private keys as files hold them, in PEM or DER.
//!
//! rustls-pki-types decodes the PEM. Like every PEM reader it passes over text that is not a block
//! (RFC 7468, section 2), so a damaged block can vanish silently. A bundle would then lose a root, and
//! this module therefore also checks that every block was read.

use axess_core::{ConfigError, error::malformed_content};
use axess_reload::text;
use rustls_pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use x509_parser::asn1_rs::{Any, FromDer};

use super::parsed::{ParseError, ParsedCertificate};

/// Why a file gives no certificates or no key. No variant quotes the file, which may hold a secret.
#[derive(Debug, thiserror::Error)]
pub(crate) enum FileError {
    #[error("it holds a private key; only certificates and public keys belong here")]
    UnexpectedPrivateKey,
    #[error("its DER is cut short or damaged")]
    DamagedDer,
    #[error("a PEM block is cut short or damaged")]
    DamagedPem,
    #[error("certificate {0} is damaged: {1}")]
    DamagedCertificate(usize, #[source] ParseError),
    #[error("it holds a TRUSTED CERTIFICATE; make a plain one of it with `openssl x509`")]
    TrustedCertificate,
    /// A writer truncates a file first, so an empty one cannot mean "trust nothing".
    #[error(r#"it is empty (a bundle that trusts nothing is written {{"keys":[]}})"#)]
    Empty,
    #[error("it holds no certificate in PEM or DER")]
    NoCertificate,
    #[error("the private key is encrypted; decrypt it with `openssl pkey`")]
    EncryptedKey,
    #[error("it holds no whole private key")]
    NoPrivateKey,
}

/// Whether the bytes start as a certificate in DER does: a SEQUENCE with a long-form length. No text starts so.
pub(crate) fn is_der(bytes: &[u8]) -> bool {
    matches!(bytes, [0x30, 0x81..=0x84, ..])
}

/// One or more certificates. A private key among them is an error, because such files are treated as public.
pub(crate) fn parse_certificates(bytes: &[u8]) -> Result<Vec<CertificateDer<'static>>, ConfigError> {
    let has_private_key = if is_der(bytes) {
        PrivateKeyDer::try_from(bytes).is_ok()
    } else {
        pem_of_file(bytes)?.contains("PRIVATE KEY-----")
    };
    if has_private_key {
        return Err(malformed_content(FileError::UnexpectedPrivateKey));
    }
    parse_chain(bytes)
}

/// One or more certificates, from a file that may hold their private key too.
pub fn parse_chain(bytes: &[u8]) -> Result<Vec<CertificateDer<'static>>, ConfigError> {
    let certificates = if is_der(bytes) {
        split_der(bytes).ok_or(FileError::DamagedDer)
    } else {
        decode_pem(&pem_of_file(bytes)?)
    };
    let certificates = certificates.map_err(malformed_content)?;
    for (number, der) in (1..).zip(&certificates) {
        if let Err(error) = ParsedCertificate::parse(der) {
            return Err(malformed_content(FileError::DamagedCertificate(number, error)));
        }
    }
    Ok(certificates)
}

pub(crate) fn parse_private_key(bytes: &[u8]) -> Result<PrivateKeyDer<'static>, ConfigError> {
    if let Ok(key) = PrivateKeyDer::try_from(bytes) {
        return Ok(key.clone_key());
    }
    if is_der(bytes) {
        return Err(malformed_content(FileError::NoPrivateKey));
    }
    let text = pem_of_file(bytes)?;
    if text.contains("ENCRYPTED") {
        return Err(malformed_content(FileError::EncryptedKey));
    }
    // The parser's own error is dropped, because it may quote the key.
    PrivateKeyDer::from_pem_slice(text.as_bytes()).map_err(|_| malformed_content(FileError::NoPrivateKey))
}

/// Cuts concatenated DER by each value's own length. It does not check that the values are certificates.
pub fn split_der(mut bytes: &[u8]) -> Option<Vec<CertificateDer<'static>>> {
    let mut certificates = Vec::new();
    while !bytes.is_empty() {
        let (rest, _) = Any::from_der(bytes).ok()?;
        certificates.push(bytes.get(..bytes.len() - rest.len())?.to_vec().into());
        bytes = rest;
    }
    Some(certificates)
}

fn pem_of_file(bytes: &[u8]) -> Result<String, ConfigError> {
    Ok(normalize_pem(&text::decode(bytes).map_err(malformed_content)?))
}

/// Puts each boundary at the start of its own line, where the PEM reader looks for it.
///
/// PEM is often indented in YAML, or joined from files that had a byte order mark or no final line end.
pub(super) fn normalize_pem(text: &str) -> String {
    let text = text.replace(['\u{feff}', '\r'], "\n").replace("----------", "-----\n-----");
    text.lines().flat_map(|line| [line.trim(), "\n"]).collect()
}

fn decode_pem(text: &str) -> Result<Vec<CertificateDer<'static>>, FileError> {
    if text.trim().is_empty() {
        return Err(FileError::Empty);
    }
    let certificates: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(text.as_bytes()).collect();
    let certificates = certificates.map_err(|_| FileError::DamagedPem)?;
    if text.contains("BEGIN TRUSTED CERTIFICATE") {
        return Err(FileError::TrustedCertificate);
    }
    if has_skipped_block(text, "CERTIFICATE", certificates.len()) {
        return Err(FileError::DamagedPem);
    }
    if certificates.is_empty() {
        return Err(FileError::NoCertificate);
    }
    Ok(certificates)
}

/// Whether `text` has more blocks with this label, whole or begun, than the `read` ones that the PEM reader gave.
pub(super) fn has_skipped_block(text: &str, label: &str, read: usize) -> bool {
    let last_line = text.trim_end().rsplit('\n').next().unwrap_or_default();
    let ends_in_first_line_of_block =
        last_line.starts_with("-----B") && format!("-----BEGIN {label}-----").starts_with(last_line);
    ends_in_first_line_of_block || read < text.matches(&format!("END {label}-----")).count()
}

#[cfg(test)]
mod tests {
    use axess_testkit::Ca;

    use super::*;

    #[test]
    fn files_that_were_joined_without_a_line_end_lose_no_certificate() {
        let pem = Ca::new("d").pem();
        let joined = format!("{}{}\u{feff}{pem}", pem.trim_end(), pem.trim_end());
        assert_eq!(parse_certificates(joined.as_bytes()).unwrap().len(), 3);
    }

    #[test]
    fn a_block_that_the_reader_would_pass_over_is_an_error() {
        let pem = Ca::new("d").pem();
        for damaged in [pem.replacen("-----BEGIN", "----BEGIN", 1), "-----BEGIN CERT".to_owned()] {
            assert!(
                matches!(decode_pem(&format!("{pem}{damaged}")), Err(FileError::DamagedPem)),
                "{damaged}"
            );
        }
    }

    #[test]
    fn der_is_split_by_length_and_must_end_with_a_value() {
        let der = Ca::new("d").svid("/a").chain()[0].to_vec();
        let mut two = der.repeat(2);
        assert_eq!(split_der(&two).unwrap().len(), 2);
        two.pop();
        assert_eq!(split_der(&two), None);
    }
}
