//! The revocation lists that come with the X.509 bundles (SPIFFE Workload API, section 5.1).
//!
//! The standard calls them global: no domain is named, so the signature tells whose each is. SPIRE sends none.
//! Teleport sends one for its own domain, and none for federated domains. So no CA needs to have one.

use std::{collections::BTreeMap, sync::Arc};

use axess_core::{
    Clock, ConfigError, TrustDomain,
    error::{malformed_content, with_context},
};
use x509_parser::prelude::{FromDer, X509Certificate};

use crate::{
    bundle::Bundle,
    crl_source::new_source,
    x509::{
        crl::Crl,
        loaded_crls::{CrlSource, LoadedCrls, Origin, OriginKind},
        name::comparable_name,
    },
};

/// It starts with no lists. Nobody is admitted before the first bundles, which come with the first lists.
pub(super) fn new_agent_source(clock: &Clock) -> Arc<CrlSource> {
    let place = "the Workload API".into();
    let origin =
        Origin { kind: OriginKind::WorkloadApi, place, clock: clock.clone(), siblings: Arc::default() };
    let source = new_source("Workload API CRLs".into(), &origin);
    source.set(LoadedCrls::new(origin, Vec::new()));
    source
}

/// Replaces the lists, also with none (section 4.4). If one is unreadable, the last good ones stay beside the others.
pub(super) fn set_crls(target: &CrlSource, encoded: Vec<Vec<u8>>) -> Vec<ConfigError> {
    let Some(last) = target.last() else { return Vec::new() };
    let (mut next, mut faults) = (LoadedCrls::new(last.origin.clone(), Vec::new()), Vec::new());
    for der in encoded.into_iter().filter(|der| !der.is_empty()) {
        match Crl::parse(der) {
            Ok(list) => next.served.push(Arc::new(list)),
            Err(error) => faults.push(with_context("a CRL", malformed_content(error))),
        }
    }
    if !faults.is_empty() {
        let is_replaced = |old: &Crl| next.served.iter().any(|new| takes_place_of(new, old));
        next.kept = last.lists().filter(|old| !is_replaced(old)).cloned().collect();
    }
    if next.lists().chain(last.lists()).next().is_some() {
        target.set(next);
    }
    faults
}

/// Marks each bundle of whose certificates a list may revoke one.
pub(super) fn mark_revocations(bundles: &mut BTreeMap<TrustDomain, Bundle>, source: &CrlSource) {
    for bundle in bundles.values_mut() {
        bundle.has_revocations = false;
    }
    let loaded = source.last();
    for list in loaded.iter().flat_map(|loaded| loaded.lists()).filter(|list| !list.is_empty()) {
        // A list that no bundle's CA has signed may be an intermediate's, in any domain.
        let is_placed = bundles.values().any(|bundle| has_signed(bundle, list));
        for bundle in bundles.values_mut() {
            bundle.has_revocations |= !is_placed || has_signed(bundle, list);
        }
    }
}

fn takes_place_of(new: &Crl, old: &Crl) -> bool {
    new.is_edition_of(old)
        && old.signer().map_or_else(|| new.may_share_issuer_with(old), |key| new.is_signed_by(key))
}

fn has_signed(bundle: &Bundle, list: &Crl) -> bool {
    let mut cas = bundle.x509_authorities().filter_map(|der| X509Certificate::from_der(der).ok());
    cas.any(|(_, ca)| {
        comparable_name(ca.subject()) == list.issuer_name && list.is_signed_by(ca.public_key().raw)
    })
}
