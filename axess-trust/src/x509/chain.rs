//! Path validation (RFC 5280, section 6) against the X.509 authorities of one trust domain.
//!
//! rustls-webpki builds the path, and checks its signatures, validity, basic constraints, name
//! constraints and extended key usage. It leaves out the key usage of issuers, and takes only the name,
//! key and name constraints of a root. `path_checks` does the rest on each path that webpki finds.

use std::{
    cell::{Cell, RefCell},
    sync::OnceLock,
    time::{SystemTime, UNIX_EPOCH},
};

use axess_core::{Reason, Rejection, lease::Lease, quoting::quote, time::later};
use rustls_pki_types::{CertificateDer, TrustAnchor, UnixTime};
use webpki::{EndEntityCert, VerifiedPath};

pub(crate) use super::path_checks::Role;
use super::{
    diagnosis::{explain, explain_critical_extension},
    intermediates,
    lineage::Lineage,
    parsed::{ParseError, ParsedCertificate, parse_all},
    path_checks::{PathChecks, RequiredUse},
    root::Root,
    svid::CertificateRules,
    uri_constraints::UriConstraints,
};

/// The roots of one trust domain. A path must end at one of them.
#[derive(Debug, Default)]
pub(crate) struct Authorities {
    /// The roots as webpki takes them.
    anchors: Vec<TrustAnchor<'static>>,
    /// The same roots, in the same order.
    roots: Vec<Root>,
}

/// Why a certificate cannot be a root.
#[derive(Debug, thiserror::Error)]
pub(crate) enum RootError {
    #[error(transparent)]
    Unreadable(#[from] ParseError),
    #[error(transparent)]
    Unsupported(#[from] webpki::Error),
}

impl Authorities {
    /// Skips, with a warning, each certificate that cannot be a root. The others must still serve.
    pub(crate) fn from_certificates(certificates: Vec<CertificateDer<'static>>) -> Self {
        let mut authorities = Self::default();
        for (index, der) in certificates.into_iter().enumerate() {
            if let Err(error) = authorities.add(der) {
                axess_core::log!(warn, index, why = error.to_string(), "skipping a certificate of a bundle");
            }
        }
        authorities
    }

    pub(crate) fn add(&mut self, der: CertificateDer<'static>) -> Result<(), RootError> {
        let parsed = ParsedCertificate::parse(&der)?;
        let mut anchor = webpki::anchor_from_trusted_cert(&der)?.to_owned();
        let uri_constraints = UriConstraints::take_from(&mut anchor);
        self.anchors.push(anchor);
        if let Err(error) = &uri_constraints {
            axess_core::log!(
                warn,
                "the bundle's certificate {} {error}; it admits nobody",
                quote(&parsed.subject)
            );
        }
        self.roots.push(Root { der, parsed, uri_constraints, issuers: OnceLock::new() });
        Ok(())
    }

    pub(crate) fn certificates(&self) -> impl Iterator<Item = &CertificateDer<'static>> {
        self.roots.iter().map(|root| &root.der)
    }

    /// Finds a path from the chain's leaf to one of these roots, and ends the lease when an issuer on it
    /// or a revocation list for it expires.
    ///
    /// `leaf` is the chain's first certificate, parsed. Its profile is not checked here.
    pub(crate) fn verify_path(
        &self,
        leaf: &ParsedCertificate,
        chain: &[CertificateDer<'_>],
        role: Role,
        rules: &CertificateRules,
        lease: &mut Lease,
    ) -> Result<(), Rejection> {
        let Some((leaf_der, presented)) = chain.split_first() else {
            return Err(Reason::UntrustedChain.because("there is no certificate to verify"));
        };
        // A path ends at the bundle, so a copy of one of its roots adds nothing.
        let offered = presented.iter().chain(&rules.intermediates);
        let offered = offered.filter(|offered| self.certificates().all(|root| root != *offered));
        let intermediates = intermediates::leading_from(leaf_der, offered)?;
        let required_use = if rules.danger_skip_leaf_use { RequiredUse::Any } else { RequiredUse::As(role) };
        let revocation = rules.revocation.begin_check(lease)?;
        let checks = PathChecks { leaf, required_use, rules, revocation, now: lease.now() };

        // webpki calls this for each path that it finds, and goes on to the next path after an error. So
        // an expired root does not hide its renewed twin. The callback can return only webpki's own
        // errors, so our result leaves it through these cells.
        let (first_expiry, our_refusal) = (Cell::new(None), RefCell::new(None::<Rejection>));
        let check_path = |path: &VerifiedPath<'_>| match self
            .root_of(path)
            .and_then(|root| checks.run(path, root, &Lineage::of(root, &self.roots, checks.now)))
        {
            Ok(expiry) => {
                first_expiry.set(expiry);
                Ok(())
            }
            Err(rejection) => {
                // Another path's lesser fault must not hide a revocation.
                let revoked =
                    our_refusal.take().filter(|earlier| earlier.reason() == Reason::CertificateRevoked);
                our_refusal.replace(revoked.or(Some(rejection)));
                Err(webpki::Error::UnknownIssuer)
            }
        };
        let outcome = EndEntityCert::try_from(leaf_der).and_then(|end_entity| {
            let time = validation_time(leaf, &intermediates, rules, checks.now);
            let (algorithms, webpki_revocation) = (webpki::ALL_VERIFICATION_ALGS, None);
            end_entity
                .verify_for_usage(
                    algorithms,
                    &self.anchors,
                    &intermediates,
                    time,
                    required_use,
                    webpki_revocation,
                    Some(&check_path),
                )
                .map(|_path| ())
        });

        if let Err(error) = outcome {
            let mut on_path = std::iter::once(leaf_der).chain(&intermediates);
            let specific = our_refusal.take().or_else(|| on_path.find_map(explain_critical_extension));
            return Err(specific
                .unwrap_or_else(|| explain(&error, &rules.domain, self.roots.len(), leaf, &intermediates)));
        }
        if let Some(expiry) = first_expiry.get() {
            lease.end_by(expiry);
        }
        Ok(())
    }

    /// The CAs whose revocation lists a path may need now: the valid ones, and those above them.
    pub(crate) fn in_use(&self, now: SystemTime) -> Vec<&CertificateDer<'static>> {
        let valid =
            self.roots.iter().filter(|ca| (ca.parsed.not_before..=ca.parsed.not_after).contains(&now));
        let mut used: Vec<_> = valid.clone().collect();
        for ca in valid {
            used.extend(Lineage::of(ca, &self.roots, now).links.iter().map(|(_, issuer)| issuer));
        }
        self.certificates().filter(|der| used.iter().any(|ca| ca.der == **der)).collect()
    }

    /// The anchor is found by its address, because a renewed root has the same name and key as the old one.
    fn root_of(&self, path: &VerifiedPath<'_>) -> Result<&Root, Rejection> {
        let mut pairs = self.anchors.iter().zip(&self.roots);
        let found = pairs.find(|(anchor, _)| std::ptr::eq(*anchor, path.anchor()));
        found.map(|(_, root)| root).ok_or_else(|| Reason::UntrustedChain.because("no root"))
    }
}

/// The time to give webpki, which has neither a leeway nor a way to ignore time.
///
/// This cannot admit an expired certificate by itself: the leaf and each issuer are also checked against `now`.
fn validation_time(
    leaf: &ParsedCertificate,
    intermediates: &[CertificateDer<'_>],
    rules: &CertificateRules,
    now: SystemTime,
) -> UnixTime {
    let mut time = now;
    if rules.danger_skip_expiry {
        // Take a time at which the chain was valid.
        let ends = parse_all(intermediates).map(|issuer| issuer.not_after).chain([leaf.not_after]);
        time = ends.fold(now, SystemTime::min).max(leaf.not_before);
    } else if !rules.not_before_leeway.is_zero() {
        // Take the latest start that the leeway covers.
        let starts = parse_all(intermediates).map(|issuer| issuer.not_before).chain([leaf.not_before]);
        time =
            starts.filter(|start| *start <= later(now, rules.not_before_leeway)).fold(now, SystemTime::max);
    }
    UnixTime::since_unix_epoch(time.duration_since(UNIX_EPOCH).unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use axess_core::Limits;
    use axess_testkit::{Ca, Flaw, Svid};

    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);

    fn verify(root: &Ca, svid: &Svid, role: Role) -> Result<Lease, Rejection> {
        let authorities = Authorities::from_certificates(root.bundle().x509_authorities().cloned().collect());
        let (chain, mut lease) = (svid.chain(), Lease::new(SystemTime::now(), HOUR * 24));
        let rules = CertificateRules::strict(root.domain().clone(), &Limits::default());
        authorities.verify_path(
            &ParsedCertificate::parse(&chain[0]).unwrap(),
            &chain,
            role,
            &rules,
            &mut lease,
        )?;
        Ok(lease)
    }

    #[test]
    fn another_root_of_the_same_domain_name_is_no_authority() {
        let (ours, theirs) = (Ca::new("d"), Ca::new("d"));
        assert!(verify(&ours, &ours.svid("/a"), Role::Client).is_ok());
        assert_eq!(
            verify(&ours, &theirs.svid("/a"), Role::Client).unwrap_err().reason(),
            Reason::UntrustedChain
        );
    }

    #[test]
    fn the_lease_ends_when_an_intermediate_expires() {
        let (root, now) = (Ca::new("d"), SystemTime::now());
        let intermediate = root.certificate().valid(now - HOUR, now + HOUR / 2).issue_intermediate();
        let lease = verify(&root, &intermediate.svid("/a"), Role::Client).unwrap();
        assert!(lease.holds(now + HOUR / 4) && !lease.holds(now + HOUR / 2));
    }

    #[test]
    fn an_intermediate_needs_key_cert_sign_although_webpki_does_not_ask() {
        let root = Ca::new("d");
        let svid = root.certificate().flaw(Flaw::CertSign).issue_intermediate().svid("/a");
        assert!(verify(&root, &svid, Role::Client).unwrap_err().detail().ends_with("lacks keyCertSign"));
    }

    #[test]
    fn a_servers_certificate_is_not_a_clients() {
        let root = Ca::new("d");
        let svid = root.certificate().uri(root.id("/a")).flaw(Flaw::ServerOnly).issue();
        assert!(verify(&root, &svid, Role::Server).is_ok());
        assert_eq!(verify(&root, &svid, Role::Client).unwrap_err().reason(), Reason::InvalidSvid);
    }
}
