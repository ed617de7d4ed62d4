//! Revocation lists as files and servers hold them: one or several, in PEM or DER.

use std::sync::Arc;

use axess_core::{ConfigError, error::malformed_content};
use axess_reload::text::TextError;
use rustls_pki_types::{CertificateRevocationListDer, pem::PemObject};

use super::{
    crl::{Crl, CrlError},
    files::{has_skipped_block, normalize_pem, split_der},
};

/// Why bytes give no lists.
#[derive(Debug, thiserror::Error)]
enum CrlFileError {
    /// A writer truncates a file first, and no revocation may lapse meanwhile.
    #[error("it holds no CRL in PEM or DER")]
    NoList,
    #[error("its DER is cut short or damaged")]
    DamagedDer,
    #[error("a PEM block is cut short or damaged")]
    DamagedPem,
    #[error("it holds no CRL in DER, and {0}")]
    NotText(#[from] TextError),
    #[error("list {0}: {1}")]
    InList(usize, CrlError),
}

/// Turns PEM into text: `text::decode` for a file, and `text::decode_answer` for a server's answer.
type Decode = fn(&[u8]) -> Result<String, TextError>;

/// One or more lists. One that cannot be used fails them all, because its revocations would be lost.
pub(crate) fn parse_crls(bytes: &[u8], decode: Decode) -> Result<Vec<Arc<Crl>>, ConfigError> {
    let mut lists = Vec::new();
    for (number, der) in (1..).zip(split(bytes, decode).map_err(malformed_content)?) {
        let list = Crl::parse(der).map_err(|error| CrlFileError::InList(number, error));
        lists.push(Arc::new(list.map_err(malformed_content)?));
    }
    Ok(lists)
}

fn split(bytes: &[u8], decode: Decode) -> Result<Vec<Vec<u8>>, CrlFileError> {
    // An empty list with a short name has a short-form length, which no certificate has.
    if matches!(bytes, [0x30, 0x81..=0x84, ..] | [0x30, _, 0x30, _, 0x02 | 0x30, ..]) {
        return Ok(split_der(bytes)
            .ok_or(CrlFileError::DamagedDer)?
            .iter()
            .map(|der| der.to_vec())
            .collect());
    }
    let text = normalize_pem(&decode(bytes)?);
    let lists: Result<Vec<_>, _> = CertificateRevocationListDer::pem_slice_iter(text.as_bytes()).collect();
    let lists = lists.map_err(|_| CrlFileError::DamagedPem)?;
    if has_skipped_block(&text, "X509 CRL", lists.len()) {
        return Err(CrlFileError::DamagedPem);
    }
    if lists.is_empty() {
        return Err(CrlFileError::NoList);
    }
    Ok(lists.iter().map(|der| der.to_vec()).collect())
}

#[cfg(test)]
mod tests {
    use axess_reload::text;
    use axess_testkit::Ca;

    use super::*;

    #[test]
    fn lists_may_be_joined_in_pem_or_der() {
        let ca = Ca::new("d");
        let (pem, der) = (ca.crl().pem(), ca.crl().der());
        let beside_certificate = format!("{}{}{pem}", pem.trim_end(), ca.pem());
        for two in [beside_certificate.into_bytes(), der.repeat(2)] {
            assert_eq!(parse_crls(&two, text::decode).unwrap().len(), 2);
        }
    }

    #[test]
    fn an_answer_may_have_any_line_ends() {
        let two = Ca::new("d").crl().pem().repeat(2);
        for line_end in ["\r\n", "\r"] {
            assert_eq!(
                parse_crls(two.replace('\n', line_end).as_bytes(), text::decode_answer).unwrap().len(),
                2
            );
        }
    }

    #[test]
    fn what_is_no_whole_list_is_named() {
        let ca = Ca::new("d");
        let (pem, der) = (ca.crl().pem(), ca.crl().der());
        let cases = [
            (Vec::new(), "no CRL"),
            (ca.pem().into_bytes(), "no CRL"),
            (ca.svid("/a").chain()[0].to_vec(), "list 1: it is not a CRL"),
            ([der.as_slice(), &der[..50]].concat(), "cut short"),
            ([pem.as_bytes(), &pem.as_bytes()[..90]].concat(), "cut short"),
            (format!("{pem}-----BEGIN X5").into_bytes(), "cut short"),
            (format!("{pem}{}", pem.replacen("-----", "----", 1)).into_bytes(), "damaged"),
        ];
        for (bytes, expected) in cases {
            let error = parse_crls(&bytes, text::decode).unwrap_err().to_string();
            assert!(error.contains(expected), "expected {expected:?} in: {error}");
        }
    }
}
