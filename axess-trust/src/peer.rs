//! Every check on a caller's certificate, or on a terminator's account of it.
//!
//! | The peer | What vouches for it |
//! |---|---|
//! | has a registered thumbprint | the registration; it gets no SPIFFE ID |
//! | comes from `danger_already_verified` | the application |
//! | is verified by a terminator, and we lack its certificate or a bundle | the terminator, if only one domain is trusted or the operator says that it keeps them apart |
//! | any other | a path to the roots of the domain in its own SPIFFE ID |
//!
//! With `reverify` or revocation lists, the second and third rows need a path too.
//!
//! A registered certificate must be present in full, and is checked only for validity and bans. For any
//! other, the trust domain and bans are always checked, and so are its profile and validity if we have it.

use std::{sync::Arc, time::SystemTime};

use axess_core::{
    Certificate, Issuer, Reason, Rejection, SpiffeId, TrustDomain, VerifiedBy, WorkloadId,
    lease::Lease,
    memo::VerifiedPeer,
    peer::{Admits, Assurance, Forwarded, Peer, PeerRules, PeerVerifier},
    principal::AuthenticatedWorkload,
    quoting::quote,
    relay::Relays,
    tenant::TenantMapping,
};

use crate::{
    domain::TrustedDomain,
    state::{Registration, TrustState},
    x509::{
        parsed::ParsedCertificate,
        svid::{check_chain_length, check_leaf, spiffe_id_of},
    },
};

/// The checks on one peer, under one resolver's rules.
struct PeerCheck<'a> {
    trust: &'a TrustState,
    rules: &'a PeerRules,
}

/// Proof that an X.509-SVID has passed.
struct VerifiedSvid {
    id: SpiffeId,
    tenants: TenantMapping,
    /// The trust store that verified the path. It is `None` if we took a terminator's word.
    store_name: Option<String>,
}

impl PeerVerifier for TrustState {
    fn lease(&self, now: SystemTime) -> Lease {
        TrustState::lease(self, now)
    }

    fn relays(&self) -> &Relays {
        TrustState::relays(self)
    }

    fn verify_peer(
        &self,
        peer: &Peer,
        rules: &PeerRules,
        lease: &mut Lease,
    ) -> Result<VerifiedPeer, Rejection> {
        let check = PeerCheck { trust: self, rules };
        // The caller's name rests on the relay's word, so the relay must pass every check too.
        let relay = match &peer.relay {
            Some(relay) => Some(check.verify_svid(relay, check.parse_leaf(relay)?.as_ref(), lease)?.id),
            None => None,
        };
        let leaf = check.parse_leaf(peer)?;
        let mut certificate = Certificate::default();
        certificate.thumbprint = peer.thumbprint;
        certificate.serial = leaf.as_ref().map(|leaf| leaf.serial.clone());
        certificate.not_after = leaf.as_ref().map(|leaf| leaf.not_after);

        let (workload, tenants) = match (&leaf, check.registration(peer)) {
            // Nobody has vouched for a registered certificate's names, so policies do not get them.
            (Some(leaf), Some(registration)) => {
                self.check_registered(leaf, lease)?;
                (
                    AuthenticatedWorkload::registered(&registration.name),
                    TenantMapping::fixed(registration.tenant.clone()),
                )
            }
            (None, _) | (_, None) => {
                let svid = check.verify_svid(peer, leaf.as_ref(), lease)?;
                add_names(&mut certificate, &svid, leaf, peer.forwarded.as_ref());
                (AuthenticatedWorkload::spiffe(svid.id, Issuer::Mtls), svid.tenants)
            }
        };
        if let Some(relay) = &relay {
            // The terminator's trust has taken it for a relay, and may be another than the resolver's.
            let chooser: &dyn PeerVerifier = peer.origin.as_deref().unwrap_or(self);
            check_relay_may_speak(chooser.relays(), relay, &workload.id)?;
        }
        let is_relay = workload.id.as_spiffe_id().is_some_and(|id| self.relays().contain(id));
        Ok(VerifiedPeer {
            lease: lease.clone(),
            workload,
            tenants,
            certificate: Arc::new(certificate),
            relay,
            is_relay,
        })
    }
}

impl PeerCheck<'_> {
    /// The peer's leaf, if we have it. It must agree with what a terminator says about it.
    fn parse_leaf(&self, peer: &Peer) -> Result<Option<ParsedCertificate>, Rejection> {
        check_chain_length(peer.chain.len(), &self.trust.limits)?;
        let Some(der) = peer.chain.first() else { return Ok(None) };
        let leaf = ParsedCertificate::of_peer(der)?;
        if let Some(forwarded) = &peer.forwarded {
            check_same_names(forwarded, &leaf)?;
        }
        Ok(Some(leaf))
    }

    fn registration(&self, peer: &Peer) -> Option<Arc<Registration>> {
        match self.rules.admits {
            Admits::Trusted | Admits::TrustedAndHome(_) => self.trust.registration(&peer.thumbprint?),
            Admits::HomeOnly(_) => None,
        }
    }

    fn verify_svid(
        &self,
        peer: &Peer,
        leaf: Option<&ParsedCertificate>,
        lease: &mut Lease,
    ) -> Result<VerifiedSvid, Rejection> {
        let forwarded = peer.forwarded.as_ref();
        if let Some(refusal) = forwarded.and_then(|forwarded| forwarded.refusal.as_ref()) {
            return Err(Reason::UntrustedChain.because(refusal.clone()));
        }
        let uris = match leaf {
            Some(leaf) => leaf.uris.as_slice(),
            None => forwarded.and_then(|forwarded| forwarded.uris.as_deref()).unwrap_or_default(),
        };
        let id = spiffe_id_of(uris, &self.trust.limits)?;
        let (domain, tenants) = self.admitted_domain(id.trust_domain(), lease)?;
        if let Some(leaf) = leaf {
            check_leaf(leaf, &domain.rules, lease)?;
        }
        let store_name = if self.needs_path(peer, &domain, lease)? {
            verify_path(peer, leaf, &domain, lease)?;
            Some(domain.store_name.clone())
        } else {
            self.check_terminators_word(peer, &domain, lease)?;
            None
        };
        self.trust.check_ban(&id, lease)?;
        Ok(VerifiedSvid { id, tenants, store_name })
    }

    fn needs_path(&self, peer: &Peer, domain: &TrustedDomain, lease: &mut Lease) -> Result<bool, Rejection> {
        // This includes a chain that passed our own handshake, because the bundle may have changed since.
        if peer.verified_by != VerifiedBy::Terminator {
            return Ok(true);
        }
        // Only a path tells which CA's key must have signed a revocation list.
        if self.rules.reverify || domain.may_have_revocations(lease)? {
            return Ok(true);
        }
        Ok(peer.assurance != Assurance::Final && domain.has_bundle() && !peer.chain.is_empty())
    }

    /// The checks on a caller for which only a terminator, or the application, vouches.
    fn check_terminators_word(
        &self,
        peer: &Peer,
        domain: &TrustedDomain,
        lease: &mut Lease,
    ) -> Result<(), Rejection> {
        let name = domain.name();
        match peer.assurance {
            Assurance::Final => return Ok(()),
            // A proxy lets each of its CAs sign for every domain.
            Assurance::AnyRoot if self.trusts_another_domain_than(name) => {
                let remedy = if peer.chain.is_empty() {
                    "have the terminator forward the certificate".to_owned()
                } else {
                    format!("give {name} a bundle")
                };
                return Err(Reason::UntrustedChain.because(format!(
                    "several domains are trusted, and nothing shows that the CA of {name} has signed this caller; \
                     {remedy}, or set danger_proxy_verifies_each_domain"
                )));
            }
            Assurance::AnyRoot | Assurance::DomainRoots => {}
        }
        if domain.is_emptied(self.trust.expects_jwt_svids(), lease)? {
            return Err(Reason::UntrustedChain.because(format!("the bundle of {name} has no authorities")));
        }
        Ok(())
    }

    fn trusts_another_domain_than(&self, name: &TrustDomain) -> bool {
        let home = match &self.rules.admits {
            Admits::HomeOnly(home) | Admits::TrustedAndHome(home) => Some(&home.name),
            Admits::Trusted => None,
        };
        self.trust.tables().domains.keys().chain(home).any(|other| other != name)
    }

    /// The domain with this name and its mapping to tenants, if the resolver admits it.
    fn admitted_domain(
        &self,
        name: &TrustDomain,
        lease: &mut Lease,
    ) -> Result<(Arc<TrustedDomain>, TenantMapping), Rejection> {
        match &self.rules.admits {
            Admits::HomeOnly(home) | Admits::TrustedAndHome(home) if home.name == *name => {
                // The resolver's own domain needs no store. Without one it has no roots, so only a
                // chain that a terminator has verified can pass.
                let without_roots =
                    |_| Arc::new(TrustedDomain::without_bundle(name.clone(), &self.trust.limits));
                let mut tenants = home.tenants.clone();
                if matches!(self.rules.admits, Admits::TrustedAndHome(_))
                    && self.trusts_another_domain_than(name)
                {
                    tenants = tenants.or_in(&self.trust.unmapped_tenant(name));
                }
                Ok((self.trust.domain(name, lease).unwrap_or_else(without_roots), tenants))
            }
            Admits::HomeOnly(home) => Err(Reason::TrustDomainMismatch
                .because(format!("expected the trust domain {}, found {name}", home.name))),
            Admits::Trusted | Admits::TrustedAndHome(_) => {
                let domain = self.trust.domain(name, lease)?;
                let tenants = domain.tenants.clone();
                Ok((domain, tenants))
            }
        }
    }
}

fn verify_path(
    peer: &Peer,
    leaf: Option<&ParsedCertificate>,
    domain: &TrustedDomain,
    lease: &mut Lease,
) -> Result<(), Rejection> {
    let Some(leaf) = leaf else {
        let cause = if domain.checks_revocation() {
            "its trust domain has CRLs"
        } else if domain.may_have_revocations(lease)? {
            "the Workload API's CRL revokes certificates of its trust domain"
        } else {
            "reverify or unverified is set"
        };
        return Err(
            Reason::UntrustedChain.because(format!("{cause}, but the terminator sent no certificate"))
        );
    };
    domain.verify_client_path(leaf, &peer.chain, lease).map_err(|refusal| {
        // Many proxies forward the leaf alone, whatever the client has sent them.
        if refusal.reason() != Reason::UntrustedChain || peer.chain.len() > 1 || !domain.has_bundle() {
            return refusal;
        }
        Reason::UntrustedChain.because(format!(
            "{}; it came without a chain, so if an intermediate has signed it, set intermediates_file",
            refusal.detail()
        ))
    })
}

fn check_relay_may_speak(relays: &Relays, relay: &SpiffeId, caller: &WorkloadId) -> Result<(), Rejection> {
    if relays.may_speak_for(relay, caller.as_spiffe_id()) {
        return Ok(());
    }
    Err(Reason::UntrustedChain.because(format!("the relay {relay} may not speak for {caller}")))
}

/// A header whose names differ from those of its own certificate can be read in two ways.
fn check_same_names(forwarded: &Forwarded, leaf: &ParsedCertificate) -> Result<(), Rejection> {
    let disagreement = |kind: &str, in_header: &[String], in_leaf: &[String]| {
        Reason::MalformedHeader.because(format!(
            "the header's {kind} {} disagrees with its certificate's {}",
            quote(&in_header.join(" ")),
            quote(&in_leaf.join(" ")),
        ))
    };
    if let Some(uris) = &forwarded.uris
        && *uris != leaf.uris
    {
        return Err(disagreement("URI", uris, &leaf.uris));
    }
    // A terminator may leave DNS names out, but it may not add one.
    if forwarded.dns.iter().any(|name| !leaf.dns.contains(name)) {
        return Err(disagreement("DNS", &forwarded.dns, &leaf.dns));
    }
    Ok(())
}

/// Gives policies the names of a verified SVID: from the certificate if we have it, and else from the terminator.
fn add_names(
    certificate: &mut Certificate,
    svid: &VerifiedSvid,
    leaf: Option<ParsedCertificate>,
    forwarded: Option<&Forwarded>,
) {
    certificate.san_uris = vec![svid.id.to_string()];
    certificate.trust_store = svid.store_name.clone();
    if let Some(leaf) = leaf {
        certificate.san_dns = leaf.dns;
        certificate.san_dns.shrink_to_fit();
        certificate.subject = Some(leaf.subject);
        certificate.issuer = Some(leaf.issuer);
    } else if let Some(forwarded) = forwarded {
        certificate.san_dns = forwarded.dns.clone();
        certificate.subject = forwarded.subject.clone();
    }
}
