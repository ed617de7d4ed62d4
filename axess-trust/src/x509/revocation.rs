//! Checks a verified path against its trust domain's revocation lists.
//!
//! Each certificate below the root needs a current list that its own issuer's key has signed.
//!
//! | The newest such list | The caller gets |
//! |---|---|
//! | names the certificate, and is current or not | `certificate_revoked` |
//! | is past its `nextUpdate` | `unavailable` |
//! | is missing, or only lists that another key has signed have the issuer's name | `unavailable` |
//!
//! webpki's own check is not used. It takes the first list with the issuer's name, so while a CA changes
//! its key the outcome would depend on the lists' order. It also verifies a list anew for each certificate.
//!
//! Only configured lists are read. A URL in a certificate is never fetched.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use axess_core::{Clock, Reason, Rejection, lease::Lease, quoting::quote, time::rfc3339};
use axess_reload::reloadable::Reloadable;
use rustls_pki_types::CertificateDer;
use x509_parser::prelude::{FromDer, X509Certificate, X509Name};

use super::{
    crl::{Crl, comparable_name},
    intermediates::is_self_signed,
    name::rfc2253,
    parsed::serial_in_hex,
};

/// A trust store's settings for revocation. The default checks nothing.
#[derive(Debug, Default)]
pub(crate) struct Revocation {
    pub(crate) sources: Vec<Arc<Reloadable<LoadedCrls>>>,
    pub(crate) danger_allow_missing: bool,
}

/// The lists of one file or URL.
#[derive(Debug)]
pub(crate) struct LoadedCrls {
    pub(crate) lists: Vec<Arc<Crl>>,
    pub(crate) clock: Clock,
}

/// The lists of all sources, as they are at the time of one check.
pub(super) struct RevocationCheck {
    lists: Vec<Arc<Crl>>,
    danger_allow_missing: bool,
    now: SystemTime,
}

impl Revocation {
    pub(crate) fn is_on(&self) -> bool {
        !self.sources.is_empty()
    }

    /// Why each of these CAs has no current list, where it needs one. A source that has not loaded gives no fault here.
    pub(crate) fn find_faults(&self, cas: &[&CertificateDer<'_>], now: SystemTime) -> Vec<String> {
        let Ok(Some(check)) = self.begin_check(&mut Lease::new(now, Duration::ZERO)) else {
            return Vec::new();
        };
        cas.iter().filter_map(|ca| check.find_fault(ca)).collect()
    }

    /// Reads the lists, if the store has any. `lease` ends when they change.
    pub(super) fn begin_check(&self, lease: &mut Lease) -> Result<Option<RevocationCheck>, Rejection> {
        if !self.is_on() {
            return Ok(None);
        }
        let mut lists = Vec::new();
        for source in &self.sources {
            lists.extend(source.get(lease)?.lists.iter().cloned());
        }
        Ok(Some(RevocationCheck { lists, danger_allow_missing: self.danger_allow_missing, now: lease.now() }))
    }
}

impl LoadedCrls {
    /// Names a list that has expired and that no other replaces, for health.
    pub(crate) fn defect(&self) -> Option<String> {
        let now = self.clock.now();
        let is_replaced = |list: &Crl| {
            self.lists.iter().any(|other| other.supersedes(list) && other.may_share_key_with(list))
        };
        let expired = self.lists.iter().find(|list| list.next_update <= now && !is_replaced(list));
        expired.map(|list| describe_expiry(list))
    }
}

impl RevocationCheck {
    /// The bundle may hold an intermediate without its issuer. No list about it can be verified then, so every
    /// list with the issuer's name counts, and none replaces another. Such a list can only refuse.
    pub(super) fn check_top(&self, der: &CertificateDer<'_>) -> Result<(), Rejection> {
        let ca = parse(der)?;
        match check_not_listed(&ca, self.lists_of(ca.issuer()).iter().map(|list| &**list)) {
            // No list revokes a root. This is asked last, because it costs a signature check.
            Err(_) if is_self_signed(der) => Ok(()),
            outcome => outcome,
        }
    }

    /// Each link is a certificate and its issuer. It gives the time at which the first list that it rests on expires.
    pub(super) fn check_links(
        &self,
        links: &[(&CertificateDer<'_>, &CertificateDer<'_>)],
    ) -> Result<Option<SystemTime>, Rejection> {
        let mut unlisted = Vec::new();
        for (certificate, issuer) in links {
            let (certificate, issuer) = (parse(certificate)?, parse(issuer)?);
            let lists = self.signed_lists_of(&issuer);
            // An older edition may list a certificate that was only on hold.
            check_not_listed(&certificate, newest(&lists))?;
            unlisted.push((certificate, issuer, lists));
        }
        // This comes second, so that a missing list does not hide a revocation further up.
        let mut expiries = Vec::new();
        for (certificate, issuer, lists) in &unlisted {
            let unknown = |why| {
                Reason::Unavailable
                    .because(format!("cannot tell whether {} is revoked: {why}", describe(certificate)))
            };
            expiries
                .extend(self.current_list(issuer, lists, |list| list.covers(certificate)).map_err(unknown)?);
        }
        Ok(expiries.into_iter().min())
    }

    /// Why this CA has no current list, if it has none and needs one.
    fn find_fault(&self, ca: &[u8]) -> Option<String> {
        let ca = parse(ca).ok()?;
        self.current_list(&ca, &self.signed_lists_of(&ca), |_| true).err()
    }

    /// The lists that have this issuer's name, whoever has signed them.
    fn lists_of(&self, issuer: &X509Name<'_>) -> Vec<Arc<Crl>> {
        let name = comparable_name(issuer);
        self.lists.iter().filter(|list| list.names_issuer(&name)).cloned().collect()
    }

    fn signed_lists_of(&self, ca: &X509Certificate<'_>) -> Vec<Arc<Crl>> {
        let mut lists = self.lists_of(ca.subject());
        lists.retain(|list| may_sign_lists(ca) && list.is_signed_by(ca.public_key().raw));
        lists
    }

    /// Requires that one of the CA's `signed` lists is current and `fits`. It gives that list's expiry.
    fn current_list(
        &self,
        ca: &X509Certificate<'_>,
        signed: &[Arc<Crl>],
        fits: impl Fn(&Crl) -> bool,
    ) -> Result<Option<SystemTime>, String> {
        if let Some(list) = newest(signed).filter(|list| fits(list)).max_by_key(|list| list.next_update) {
            if list.next_update <= self.now {
                return Err(describe_expiry(list));
            }
            return Ok(Some(list.next_update));
        }
        let name = quote(&rfc2253(ca.subject()));
        if self.lists_of(ca.subject()).is_empty() {
            if self.danger_allow_missing {
                return Ok(None);
            }
            return Err(format!("there is no CRL of {name}; add it to crl_file or crl_url"));
        }
        if !may_sign_lists(ca) {
            return Err(format!(
                "the CA {name} lacks cRLSign, so its CRL does not count; issue the CA again with that key usage"
            ));
        }
        if signed.is_empty() {
            return Err(format!("no CRL with the name {name} has a good signature by this CA's key"));
        }
        Err(format!("the CRLs of {name} are for other distribution points or kinds of certificate"))
    }
}

fn check_not_listed<'a>(
    certificate: &X509Certificate<'_>,
    mut lists: impl Iterator<Item = &'a Crl>,
) -> Result<(), Rejection> {
    match lists.find(|list| list.lists(certificate)) {
        Some(list) => Err(Reason::CertificateRevoked.because(format!(
            "{} is on the CRL of {}",
            describe(certificate),
            list.issuer
        ))),
        None => Ok(()),
    }
}

/// Those of one key's lists that none of the others replaces.
fn newest(lists: &[Arc<Crl>]) -> impl Iterator<Item = &Crl> {
    lists.iter().filter(|list| !lists.iter().any(|other| other.supersedes(list))).map(|list| &**list)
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

fn describe_expiry(list: &Crl) -> String {
    format!("the CRL of {} expired at {}", list.issuer, rfc3339(list.next_update))
}
