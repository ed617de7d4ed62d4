//! Checks a verified path against its trust domain's revocation lists.
//!
//! Only lists that a certificate's own issuer's key has signed count for it. [`super::ca_lists`] says what they mean.
//!
//! | Those lists | The caller gets |
//! |---|---|
//! | name the certificate, and are current or not | `certificate_revoked` |
//! | have expired, or lack their delta or base | `unavailable` |
//! | are missing, and the domain has a file or URL | `unavailable` |
//! | are missing, and the domain has only the Workload API's | in |
//!
//! webpki's own check is not used. It takes the first list with the issuer's name, so while a CA changes
//! its key the outcome would depend on the lists' order. It also verifies a list anew for each certificate.
//!
//! A URL in a certificate or a list is never fetched.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use axess_core::{Reason, Rejection, lease::Lease, quoting::quote};
use rustls_pki_types::CertificateDer;
use x509_parser::prelude::{FromDer, X509Certificate};

use super::{
    ca_lists::{CaLists, Expiries, Fault},
    crl::Crl,
    crl_extensions::Entry,
    intermediates::is_self_signed,
    loaded_crls::{CrlSource, LoadedCrls, OriginKind},
    name::{comparable_name, rfc2253},
    parsed::serial_in_hex,
    signature::is_signed_by,
};

/// A trust store's settings for revocation. The default checks nothing.
#[derive(Debug, Default)]
pub(crate) struct Revocation {
    /// Its files and URLs.
    pub(crate) sources: Vec<Arc<CrlSource>>,
    /// The Workload API's lists, if the bundle comes from there.
    pub(crate) of_agent: Option<Arc<CrlSource>>,
    pub(crate) danger_allow_missing: bool,
}

/// The lists of all sources, as they are at the time of one check.
pub(super) struct RevocationCheck {
    sources: Vec<Arc<LoadedCrls>>,
    danger_allow_missing: bool,
    now: SystemTime,
}

/// Why it is not known whether a CA has revoked a certificate. A `String` is the CA's name, or a URL.
#[derive(Debug, thiserror::Error)]
enum UnknownStatus {
    #[error(transparent)]
    Fault(#[from] Fault),
    #[error("there is no CRL of {0}; add it to crl_file or crl_url")]
    Missing(String),
    #[error("{0} has given no CRL that a known CA has signed; add its CA to intermediates_file")]
    UnverifiedSource(String),
    #[error("the CA {0} lacks cRLSign, so its CRL does not count; issue the CA again with that key usage")]
    MayNotSign(String),
    #[error("no CRL with the name {0} has a good signature by this CA's key")]
    BadSignature(String),
    #[error("{0} has a CRL with a CA's name, but not signed by its key, so that list revokes nobody")]
    OtherKey(String),
    #[error("the CRLs of {0} are for other distribution points or kinds of certificate")]
    OtherScope(String),
}

impl Revocation {
    /// Whether it has a file or a URL, so that every CA needs a list.
    pub(crate) fn is_on(&self) -> bool {
        !self.sources.is_empty()
    }

    /// What is wrong with each of these CAs' lists. A source that has not loaded gives no fault here.
    pub(crate) fn find_faults(&self, cas: &[&CertificateDer<'_>], now: SystemTime) -> Vec<String> {
        let Ok(Some(check)) = self.begin_check(&mut Lease::new(now, Duration::ZERO)) else {
            return Vec::new();
        };
        let cas: Vec<_> = cas.iter().filter_map(|ca| parse(ca).ok()).collect();
        let faults =
            cas.iter().filter_map(|ca| check.check_status_known(None, ca, &check.signed_lists_of(ca)).err());
        // A caller's chain may yet show the CA of an unverified source.
        let faults = faults.filter(|fault| !matches!(fault, UnknownStatus::UnverifiedSource(_)));
        let mut faults: Vec<_> = faults.map(|fault| fault.to_string()).collect();
        // The checks above have verified every list that these CAs have signed.
        if faults.is_empty() {
            // An intermediate's name may also be that of its successor, which only a caller shows.
            let roots = cas.iter().filter(|ca| ca.subject() == ca.issuer());
            let has_known_name = |list: &Arc<Crl>| {
                roots.clone().any(|root| comparable_name(root.subject()) == list.issuer_name)
            };
            let unused = check.sources.iter().filter(|source| source.verified_lists().next().is_none());
            for source in unused.filter(|source| source.served.iter().any(has_known_name)) {
                faults.push(UnknownStatus::OtherKey(source.origin.place.clone()).to_string());
            }
        }
        faults
    }

    /// Reads the lists, if the store has any. `lease` ends when they change.
    pub(super) fn begin_check(&self, lease: &mut Lease) -> Result<Option<RevocationCheck>, Rejection> {
        let mut sources = Vec::new();
        for source in &self.sources {
            sources.push(source.get(lease)?);
        }
        // The agent's bundles are set after each change to its lists, and the lease watches those already.
        sources.extend(self.of_agent.as_ref().and_then(|source| source.last()));
        if !self.is_on() && sources.iter().all(|source| source.lists().next().is_none()) {
            return Ok(None);
        }
        Ok(Some(RevocationCheck {
            sources,
            danger_allow_missing: self.danger_allow_missing,
            now: lease.now(),
        }))
    }
}

impl RevocationCheck {
    /// The bundle may hold an intermediate without its issuer. No list about it can be verified then, so every
    /// list with the issuer's name counts, and none replaces another. Such a list can only refuse.
    pub(super) fn check_top(&self, der: &CertificateDer<'_>) -> Result<(), Rejection> {
        let ca = parse(der)?;
        let name = comparable_name(ca.issuer());
        for source in &self.sources {
            for list in source.lists() {
                let keeps_holds = list.is_current(self.now) || source.serves(list);
                if list.issuer_name != name
                    || list.entry(&ca) < Some(if keeps_holds { Entry::OnHold } else { Entry::Revoked })
                {
                    continue;
                }
                // The Workload API also gives the lists of other domains, whose CAs may have the same name.
                let is_foreign = source.origin.kind == OriginKind::WorkloadApi
                    && list.signer().is_some_and(|key| !is_signed_by(der, key));
                // No list revokes a root. This is asked last, because it costs a signature check.
                if !is_foreign && !is_self_signed(der) {
                    return Err(revoked(&ca, list));
                }
            }
        }
        Ok(())
    }

    /// Each link is a certificate and its issuer. It gives the time at which the first list that it rests on expires.
    pub(super) fn check_links(
        &self,
        links: &[(&CertificateDer<'_>, &CertificateDer<'_>)],
    ) -> Result<Option<SystemTime>, Rejection> {
        let mut parsed = Vec::new();
        for (certificate, issuer) in links {
            let (certificate, issuer) = (parse(certificate)?, parse(issuer)?);
            parsed.push((certificate, self.signed_lists_of(&issuer), issuer));
        }
        for (certificate, lists, _) in &parsed {
            if let Some(list) = lists.revoking(certificate) {
                return Err(revoked(certificate, list));
            }
        }
        // This comes second, so that a missing list does not hide a revocation further up.
        let mut expiries = Vec::new();
        for (certificate, lists, issuer) in &parsed {
            expiries.extend(self.check_status_known(Some(certificate), issuer, lists).map_err(|why| {
                Reason::Unavailable
                    .because(format!("cannot tell whether {} is revoked: {why}", describe(certificate)))
            })?);
        }
        Ok(expiries.into_iter().min())
    }

    fn signed_lists_of(&self, ca: &X509Certificate<'_>) -> CaLists<'_> {
        let (name, may_sign) = (comparable_name(ca.subject()), may_sign_lists(ca));
        CaLists::new(self.sources.iter().map(|source| &**source), self.now, |list| {
            may_sign && list.issuer_name == name && list.is_signed_by(ca.public_key().raw)
        })
    }

    /// Requires that the CA's `lists` tell the status of this certificate, or else of any, unless it needs no list.
    fn check_status_known(
        &self,
        certificate: Option<&X509Certificate<'_>>,
        ca: &X509Certificate<'_>,
        lists: &CaLists<'_>,
    ) -> Result<Expiries, UnknownStatus> {
        if let Some(expiries) = lists.check_in_order(certificate)? {
            return Ok(expiries);
        }
        let mut configured =
            self.sources.iter().filter(|source| source.origin.kind != OriginKind::WorkloadApi);
        if configured.clone().next().is_none() {
            return Ok(Vec::new());
        }
        let (name, shown) = (comparable_name(ca.subject()), quote(&rfc2253(ca.subject())));
        if lists.has_configured_list() {
            return Err(UnknownStatus::OtherScope(shown));
        }
        if configured.clone().flat_map(|source| &source.served).any(|list| list.issuer_name == name) {
            let fault =
                if may_sign_lists(ca) { UnknownStatus::BadSignature } else { UnknownStatus::MayNotSign };
            return Err(fault(shown));
        }
        if !self.danger_allow_missing {
            return Err(UnknownStatus::Missing(shown));
        }
        // Otherwise anybody on the way could make this CA's list go missing, by sending a list of their own.
        let unverified = configured.find(|source| {
            source.origin.kind == OriginKind::PlainHttp && source.verified_lists().next().is_none()
        });
        unverified.map_or(Ok(Vec::new()), |source| {
            Err(UnknownStatus::UnverifiedSource(source.origin.place.clone()))
        })
    }
}

fn revoked(certificate: &X509Certificate<'_>, list: &Crl) -> Rejection {
    Reason::CertificateRevoked.because(format!("{} is on the CRL of {}", describe(certificate), list.issuer))
}

/// RFC 5280, section 6.3.3, step f.
fn may_sign_lists(issuer: &X509Certificate<'_>) -> bool {
    issuer.key_usage().is_ok_and(|usage| usage.is_none_or(|usage| usage.value.crl_sign()))
}

fn parse(der: &[u8]) -> Result<X509Certificate<'_>, Rejection> {
    match X509Certificate::from_der(der) {
        Ok((_, certificate)) => Ok(certificate),
        Err(error) => Err(Reason::MalformedCertificate.because(format!("it is not X.509: {error}"))),
    }
}

fn describe(certificate: &X509Certificate<'_>) -> String {
    let serial = serial_in_hex(certificate.raw_serial());
    if certificate.is_ca() {
        return format!("the CA {} with the serial {serial}", quote(&rfc2253(certificate.subject())));
    }
    format!("the leaf with the serial {serial}")
}
