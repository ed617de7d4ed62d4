//! What certificate revocation lists (RFC 5280, section 5) say. [`super::revocation`] decides which to believe.

use std::{
    collections::HashSet,
    fmt,
    sync::{Arc, Mutex},
    time::SystemTime,
};

use axess_core::{ConfigError, error::malformed_content, quoting::quote, sync::lock, time::unix_time};
use rustls_pki_types::{CertificateRevocationListDer, pem::PemObject};
use webpki::BorrowedCertRevocationList;
use x509_parser::{
    extensions::{DistributionPointName, GeneralName, ParsedExtension},
    num_bigint::BigUint,
    prelude::{CertificateRevocationList, FromDer, X509Certificate, X509Name},
};

use super::{
    files::{has_skipped_block, normalize_pem, split_der},
    name::rfc2253,
    signature::{has_supported_algorithm, is_signed_by},
};

/// The most keys for which a list remembers whether they have signed it.
const MAX_REMEMBERED_KEYS: usize = 8;

/// One list, whose signature is not verified yet.
pub(crate) struct Crl {
    /// Its issuer's name, quoted for messages.
    pub(crate) issuer: String,
    pub(crate) next_update: SystemTime,
    series: Series,
    /// Only a hint, because the signature tells whose list it is.
    authority_key_id: Option<Vec<u8>>,
    number: Option<BigUint>,
    this_update: SystemTime,
    serials: HashSet<Box<[u8]>>,
    der: Vec<u8>,
    /// A list can have megabytes, so its signature is not verified again for each caller.
    checked_keys: Mutex<Vec<(Vec<u8>, bool)>>,
}

/// What all editions of one list have in common, besides their key. A newer edition replaces the older ones.
#[derive(PartialEq)]
struct Series {
    /// See [`comparable_name`].
    issuer: String,
    /// `None` means that the list is for all of its issuer's certificates.
    partition: Option<Partition>,
}

/// The certificates that a list with an issuing distribution point is for (section 5.2.5).
#[derive(PartialEq)]
struct Partition {
    uris: Vec<String>,
    only_leaves: bool,
    only_cas: bool,
}

/// Why bytes give no lists.
#[derive(Debug, thiserror::Error)]
enum CrlError {
    /// A writer truncates a file first, and no revocation may lapse meanwhile.
    #[error("it holds no CRL in PEM or DER")]
    NoList,
    #[error("its DER is cut short or damaged")]
    DamagedDer,
    #[error("a PEM block is cut short or damaged")]
    DamagedPem,
    #[error(
        "it is a version 1 CRL, or has no CRL number; for openssl, set `crlnumber` in the CA's section of its config"
    )]
    Version1,
    #[error(
        "its signature algorithm {0} is not supported; SHA-1 is not, and RSA-PSS needs a salt as long as its \
         digest (`-sigopt rsa_pss_saltlen:digest`)"
    )]
    Algorithm(String),
    #[error(
        "it is only for some reasons, or its issuing distribution point has no full name; give the complete one"
    )]
    Partial,
    #[error("it is a delta CRL; give the complete one")]
    Delta,
    #[error("it is an indirect CRL; give the one that the certificates' own issuer signs")]
    Indirect,
    #[error("it is not a version 2 CRL with a nextUpdate and only extensions that Axess can process ({0})")]
    Unsupported(String),
    #[error("list {0}: {1}")]
    InList(usize, Box<CrlError>),
}

/// One or more lists, in PEM or DER. One that cannot be used fails them all, because its revocations would be lost.
pub(crate) fn parse_crls(bytes: &[u8]) -> Result<Vec<Arc<Crl>>, ConfigError> {
    let mut lists = Vec::new();
    for (number, der) in (1..).zip(split(bytes).map_err(malformed_content)?) {
        let list = Crl::parse(der).map_err(|error| CrlError::InList(number, Box::new(error)));
        lists.push(Arc::new(list.map_err(malformed_content)?));
    }
    Ok(lists)
}

fn split(bytes: &[u8]) -> Result<Vec<Vec<u8>>, CrlError> {
    // An empty list with a short name has a short-form length, which no certificate has.
    if matches!(bytes, [0x30, 0x81..=0x84, ..] | [0x30, _, 0x30, _, 0x02, ..]) {
        return Ok(split_der(bytes).ok_or(CrlError::DamagedDer)?.iter().map(|der| der.to_vec()).collect());
    }
    let text = normalize_pem(bytes);
    let lists: Result<Vec<_>, _> = CertificateRevocationListDer::pem_slice_iter(text.as_bytes()).collect();
    let lists = lists.map_err(|_| CrlError::DamagedPem)?;
    if has_skipped_block(&text, "X509 CRL", lists.len()) {
        return Err(CrlError::DamagedPem);
    }
    if lists.is_empty() {
        return Err(CrlError::NoList);
    }
    Ok(lists.iter().map(|der| der.to_vec()).collect())
}

impl Crl {
    /// webpki refuses each list that has a feature which we do not process. x509-parser reads what webpki keeps private.
    fn parse(der: Vec<u8>) -> Result<Self, CrlError> {
        let (_, list) = CertificateRevocationList::from_der(&der).map_err(|error| unsupported(&error))?;
        // openssl writes version 2 without the required extensions once an entry has a reason.
        if list.version().is_none() || list.extensions().is_empty() {
            return Err(CrlError::Version1);
        }
        if !has_supported_algorithm(&der) {
            return Err(CrlError::Algorithm(list.signature_algorithm.algorithm.to_id_string()));
        }
        let entries = BorrowedCertRevocationList::from_der(&der)?;
        let serials: Result<_, _> =
            (&entries).into_iter().map(|entry| entry.map(|entry| entry.serial_number.into())).collect();
        let next_update = list.next_update().ok_or_else(|| unsupported(&"no nextUpdate"))?;
        Ok(Self {
            issuer: quote(&rfc2253(list.issuer())),
            next_update: unix_time(next_update.timestamp()),
            series: Series::of(&list)?,
            authority_key_id: list.extensions().iter().find_map(|extension| {
                matches!(extension.parsed_extension(), ParsedExtension::AuthorityKeyIdentifier(_))
                    .then(|| extension.value.to_vec())
            }),
            number: list.crl_number().cloned(),
            this_update: unix_time(list.last_update().timestamp()),
            serials: serials?,
            checked_keys: Mutex::default(),
            der,
        })
    }

    /// Whether its issuer has this [comparable name](comparable_name). Two CAs may share a name.
    pub(super) fn names_issuer(&self, name: &str) -> bool {
        self.series.issuer == name
    }

    /// Whether the certificate would be on this list if its issuer had revoked it.
    pub(super) fn covers(&self, certificate: &X509Certificate<'_>) -> bool {
        let Some(partition) = &self.series.partition else { return true };
        let is_other_kind = if certificate.is_ca() { partition.only_leaves } else { partition.only_cas };
        if is_other_kind {
            return false;
        }
        for extension in certificate.extensions() {
            if let ParsedExtension::CRLDistributionPoints(points) = extension.parsed_extension() {
                let direct =
                    points.iter().filter(|point| point.crl_issuer.is_none() && point.reasons.is_none());
                let mut uris = direct.flat_map(|point| uris_of(point.distribution_point.as_ref()));
                return uris.any(|uri| partition.uris.contains(&uri));
            }
        }
        // A certificate that names no partition is in its issuer's only one, as webpki also takes it.
        true
    }

    pub(super) fn lists(&self, certificate: &X509Certificate<'_>) -> bool {
        self.serials.contains(certificate.raw_serial())
    }

    /// Whether neither names another key than the other does.
    pub(super) fn may_share_key_with(&self, other: &Self) -> bool {
        self.authority_key_id
            .as_ref()
            .zip(other.authority_key_id.as_ref())
            .is_none_or(|(own, others)| own == others)
    }

    /// The key whose signature a check has found on it, if any has.
    #[cfg(feature = "fetch")]
    pub(crate) fn signer(&self) -> Option<Vec<u8>> {
        lock(&self.checked_keys).iter().find(|(_, is_signed)| *is_signed).map(|(key, _)| key.clone())
    }

    /// Whether this is the same edition as `held`, or a later one. Once the key of `held` is known, it must have signed this too.
    #[cfg(feature = "fetch")]
    pub(crate) fn can_replace(&self, held: &Self) -> bool {
        if self.series != held.series || held.supersedes(self) {
            return false;
        }
        match held.signer() {
            Some(key) => self.is_signed_by(&key),
            None => self.may_share_key_with(held),
        }
    }

    /// Whether this is a later edition of `other`, given that one key has signed both.
    pub(super) fn supersedes(&self, other: &Self) -> bool {
        if self.series != other.series {
            return false;
        }
        match (&self.number, &other.number) {
            (Some(own), Some(others)) if own != others => own > others,
            _ => self.this_update > other.this_update,
        }
    }

    /// `public_key` is a `SubjectPublicKeyInfo`.
    pub(super) fn is_signed_by(&self, public_key: &[u8]) -> bool {
        if let Some((_, is_signed)) = lock(&self.checked_keys).iter().find(|(key, _)| key == public_key) {
            return *is_signed;
        }
        let is_signed = is_signed_by(&self.der, public_key);
        let mut checked_keys = lock(&self.checked_keys);
        if checked_keys.len() < MAX_REMEMBERED_KEYS && checked_keys.iter().all(|(key, _)| key != public_key) {
            checked_keys.push((public_key.to_vec(), is_signed));
        }
        is_signed
    }
}

impl Series {
    fn of(list: &CertificateRevocationList<'_>) -> Result<Self, CrlError> {
        let mut series = Self { issuer: comparable_name(list.issuer()), partition: None };
        for extension in list.extensions() {
            match extension.parsed_extension() {
                ParsedExtension::IssuingDistributionPoint(point) => {
                    series.partition = Some(Partition {
                        uris: uris_of(point.distribution_point.as_ref()),
                        only_leaves: point.only_contains_user_certs,
                        only_cas: point.only_contains_ca_certs,
                    });
                }
                // It might be the extension that narrows the list, which would then pass for a complete one.
                ParsedExtension::ParseError { error } if extension.critical => {
                    return Err(unsupported(error));
                }
                _ => {}
            }
        }
        Ok(series)
    }
}

/// RFC 5280, section 7.1: the string type, case and extra spaces do not count. Some CAs write their own
/// name differently in their lists. It only finds candidates, because the signature decides.
pub(super) fn comparable_name(name: &X509Name<'_>) -> String {
    rfc2253(name).to_lowercase().split_whitespace().collect::<Vec<_>>().join(" ")
}

fn uris_of(point: Option<&DistributionPointName<'_>>) -> Vec<String> {
    let Some(DistributionPointName::FullName(names)) = point else { return Vec::new() };
    let uri = |name: &GeneralName<'_>| {
        if let GeneralName::URI(uri) = name { Some((*uri).to_owned()) } else { None }
    };
    names.iter().filter_map(uri).collect()
}

fn unsupported(cause: &dyn fmt::Display) -> CrlError {
    CrlError::Unsupported(cause.to_string())
}

impl From<webpki::Error> for CrlError {
    fn from(error: webpki::Error) -> Self {
        match error {
            webpki::Error::UnsupportedDeltaCrl => Self::Delta,
            webpki::Error::UnsupportedIndirectCrl => Self::Indirect,
            webpki::Error::UnsupportedRevocationReasonsPartitioning
            | webpki::Error::UnsupportedCrlIssuingDistributionPoint => Self::Partial,
            other => unsupported(&other),
        }
    }
}

axess_core::opaque_debug!(Crl);

#[cfg(test)]
mod tests {
    use axess_testkit::Ca;

    use super::*;

    #[test]
    fn lists_may_be_joined_in_pem_or_der() {
        let ca = Ca::new("d");
        let (pem, der) = (ca.crl().pem(), ca.crl().der());
        let beside_certificate = format!("{}{}{pem}", pem.trim_end(), ca.pem());
        for two in [beside_certificate.into_bytes(), der.repeat(2)] {
            assert_eq!(parse_crls(&two).unwrap().len(), 2);
        }
    }

    #[test]
    fn what_is_no_whole_list_is_named() {
        let ca = Ca::new("d");
        let (pem, der) = (ca.crl().pem(), ca.crl().der());
        let cases = [
            (Vec::new(), "no CRL"),
            (ca.pem().into_bytes(), "no CRL"),
            (ca.svid("/a").chain()[0].to_vec(), "list 1: it is not a version 2 CRL"),
            ([der.as_slice(), &der[..50]].concat(), "cut short"),
            ([pem.as_bytes(), &pem.as_bytes()[..90]].concat(), "cut short"),
            (format!("{pem}-----BEGIN X5").into_bytes(), "cut short"),
            (format!("{pem}{}", pem.replacen("-----", "----", 1)).into_bytes(), "damaged"),
        ];
        for (bytes, expected) in cases {
            let error = parse_crls(&bytes).unwrap_err().to_string();
            assert!(error.contains(expected), "expected {expected:?} in: {error}");
        }
    }
}
