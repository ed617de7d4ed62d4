//! What all lists of one CA say together (RFC 5280, section 6.3).
//!
//! One CA may publish several lists that know nothing of each other, as each of Vault's replicated clusters does.
//! So lists are compared only within one source and scope, and two rules follow:
//!
//! - **A certificate on any list is revoked.** Only a hold can be lifted, by a later edition or by a delta.
//! - **The latest edition in each source must be in order:** it is current, a delta has its base, and a base that
//!   points to deltas has a current one. Otherwise the certificate's status is unknown.

use std::{ptr, time::SystemTime};

use axess_core::{quoting::quote, time::rfc3339};
use x509_parser::{num_bigint::BigUint, prelude::X509Certificate};

use super::{
    crl::Crl,
    crl_extensions::{DeltaPointer, Entry},
    loaded_crls::{LoadedCrls, OriginKind},
};

/// One CA's lists from all sources, at the time of one check.
pub(crate) struct CaLists<'a> {
    lists: Vec<Sourced<'a>>,

    now: SystemTime,
}

/// A list, and the source that holds it.
#[derive(Clone, Copy)]
struct Sourced<'a> {
    list: &'a Crl,
    source: &'a LoadedCrls,
}

/// The times at which what a check rests on ends.
pub(super) type Expiries = Vec<SystemTime>;

/// Why a CA's lists may lack a revocation.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Fault {
    #[error("the {kind} of {issuer} expired at {}, in {place}", rfc3339(*at))]
    Expired { kind: &'static str, issuer: String, at: SystemTime, place: String },
    #[error("the CRL of {issuer} is not complete without its delta CRL; add {}", line_to_add(url.as_deref()))]
    NoDelta { issuer: String, url: Option<String> },
    #[error("no current delta CRL fits the base CRL of {issuer}; check that the CA publishes one, and add {}", line_to_add(url.as_deref()))]
    NoFittingDelta { issuer: String, url: Option<String> },
    #[error("the delta CRL of {issuer} needs its base CRL; add that to crl_file or crl_url")]
    NoBase { issuer: String },
    #[error("the delta CRL of {issuer} needs a base CRL with the number {number} or higher")]
    NoFittingBase { issuer: String, number: String },
    #[error(
        "{place} has given more CRLs than Axess keeps unverified, so its CRL of {issuer} may be a replay; \
         add the CA to intermediates_file"
    )]
    MayBeReplay { place: String, issuer: String },
}

impl<'a> CaLists<'a> {
    /// `is_of_ca` picks the CA's lists. For a decision, it must verify their signatures.
    pub(crate) fn new(
        sources: impl IntoIterator<Item = &'a LoadedCrls>,
        now: SystemTime,
        is_of_ca: impl Fn(&Crl) -> bool,
    ) -> Self {
        let mut lists = Vec::new();
        for source in sources {
            // A file is not read again when a list that it no longer has expires.
            let is_over = |list: &Crl| {
                source.origin.kind == OriginKind::File && !list.is_current(now) && !source.serves(list)
            };
            lists.extend(
                source
                    .lists()
                    .filter(|list| !is_over(list) && is_of_ca(list))
                    .map(|list| Sourced { list, source }),
            );
        }
        Self { lists, now }
    }

    /// Whether a file or URL has given one of them.
    pub(super) fn has_configured_list(&self) -> bool {
        self.lists.iter().any(|held| held.source.origin.kind != OriginKind::WorkloadApi)
    }

    /// A list that revokes the certificate, whether it is current or not.
    pub(super) fn revoking(&self, certificate: &X509Certificate<'_>) -> Option<&'a Crl> {
        let revoking = self.lists.iter().copied().find(|held| match held.list.entry(certificate) {
            Some(Entry::Revoked) => true,
            Some(Entry::OnHold) => !self.is_hold_lifted(*held, certificate),
            Some(Entry::RemovedFromCrl) | None => false,
        });

        revoking.map(|held| held.list)
    }

    /// Requires that the lists for this certificate, or else for any, are in order. `None` means that there are none.
    pub(super) fn check_in_order(
        &self,
        certificate: Option<&X509Certificate<'_>>,
    ) -> Result<Option<Expiries>, Fault> {
        let pointer = certificate.and_then(DeltaPointer::of);
        let covers = |list: &Crl| certificate.is_none_or(|certificate| list.scope().covers(certificate));
        let (mut expiries, mut has_base, mut excused) = (Vec::new(), false, None);
        for held in self.lists.iter().copied().filter(|held| covers(held.list) && self.is_latest(*held)) {
            self.check_not_replayed(held)?;
            match self.check(held, pointer.as_ref()) {
                Ok(ends) => {
                    expiries.extend(ends);
                    has_base |= !held.list.is_delta();
                }
                // A current delta shows that the CA has a later base, wherever the delta came from.
                Err(fault @ (Fault::NoBase { .. } | Fault::NoFittingBase { .. })) => return Err(fault),
                Err(fault) => {
                    let Some(other) = self.excuse_for_stray(held) else { return Err(fault) };
                    expiries.extend(other.next_update);
                    excused = Some(fault);
                }
            }
        }
        if has_base { Ok(Some(expiries)) } else { excused.map_or(Ok(None), Err) }
    }

    /// What is wrong with one of these lists, unless its source has a later edition.
    pub(crate) fn fault_of(&self, list: &Crl) -> Option<Fault> {
        let held = *self.lists.iter().find(|held| ptr::eq(held.list, list) && self.is_latest(**held))?;
        // Callers pass while an earlier delta stands in, but the base's source may be stuck.
        let lacking_base = list.base_number().filter(|_| !self.has_base(held));
        self.check(held, None).err().or_else(|| lacking_base.map(|number| self.lack_of_base(held, number)))
    }

    fn check(&self, held: Sourced<'a>, pointer: Option<&DeltaPointer>) -> Result<Expiries, Fault> {
        let list = held.list;
        if let Some(at) = list.next_update.filter(|_| !list.is_current(self.now)) {
            let (kind, place) =
                (if list.is_delta() { "delta CRL" } else { "CRL" }, held.source.origin.place.clone());
            return Err(Fault::Expired { kind, issuer: list.issuer.clone(), at, place });
        }
        let mut expiries = match (list.base_number(), list.delta_pointer().or(pointer)) {
            (Some(number), _) => self.check_has_base(held, number)?,
            (None, Some(pointer)) => self.check_has_delta(held, pointer)?,
            (None, None) => Vec::new(),
        };
        expiries.extend(list.next_update);
        Ok(expiries)
    }

    fn check_has_base(&self, delta: Sourced<'a>, number: &BigUint) -> Result<Expiries, Fault> {
        if self.has_base(delta) {
            return Ok(Vec::new());
        }
        // A delta and its base are fetched at different moments. Until both have come, the earlier pair will do.
        let mut earlier =
            self.lists.iter().filter(|other| other.is_beside(delta) && other.list.is_current(self.now));
        if let Some(earlier) = earlier.find(|earlier| self.has_base(**earlier)) {
            return Ok(earlier.list.next_update.into_iter().collect());
        }
        Err(self.lack_of_base(delta, number))
    }

    fn lack_of_base(&self, delta: Sourced<'a>, number: &BigUint) -> Fault {
        let issuer = delta.list.issuer.clone();
        if !self.has_counterpart(delta) {
            return Fault::NoBase { issuer };
        }
        // Section 5.2.3 allows 20 bytes. A stranger's list can have megabytes, which would take long to write.
        let number = if number.bits() <= 160 { number.to_string() } else { "that it names".into() };
        Fault::NoFittingBase { issuer, number }
    }

    fn check_has_delta(&self, base: Sourced<'a>, pointer: &DeltaPointer) -> Result<Expiries, Fault> {
        // An older delta will do, unless it may be that of another cluster's base.
        let is_own = |delta: &Sourced<'a>| {
            let is_closer = |other: Sourced<'a>| {
                delta.list.builds_on(other.list) && other.list.has_lower_number_than(base.list)
            };
            delta.list.belongs_to(base.list) || !self.latest_bases(*delta).any(is_closer)
        };
        if let Some(delta) =
            self.current_deltas(base.list).filter(is_own).max_by_key(|delta| delta.list.next_update)
        {
            return Ok(delta.list.next_update.into_iter().collect());
        }
        let (issuer, url) = (base.list.issuer.clone(), pointer.http_url.clone());
        Err(if self.has_counterpart(base) {
            Fault::NoFittingDelta { issuer, url }
        } else {
            Fault::NoDelta { issuer, url }
        })
    }

    fn check_not_replayed(&self, held: Sourced<'a>) -> Result<(), Fault> {
        let Some(forgotten) = &held.source.forgotten else { return Ok(()) };
        let is_ruled_out = forgotten.ruled_out_keys.iter().any(|key| held.list.signer() == Some(key));
        let mut of_source = self.lists.iter().filter(|other| ptr::eq(other.source, held.source));
        if is_ruled_out || of_source.any(|other| other.list.this_update >= forgotten.this_update) {
            return Ok(());
        }
        Err(Fault::MayBeReplay { place: held.source.origin.place.clone(), issuer: held.list.issuer.clone() })
    }

    fn is_hold_lifted(&self, held: Sourced<'a>, certificate: &X509Certificate<'_>) -> bool {
        let is_superseded = self.lists.iter().filter(|later| later.is_beside(held)).any(|later| {
            // A delta's hold may have moved to the next base.
            later.list.supersedes(held.list)
                && (!later.list.is_delta()
                    || self.latest_bases(*later).any(|base| later.list.belongs_to(base.list)))
        });
        let is_outlived = !held.list.is_current(self.now)
            && (!self.is_latest(held) || self.excuse_for_stray(held).is_some());
        // The time is compared too, because a delta from before a restart of the numbering can seem to fit.
        let deltas = self.current_deltas(held.list).map(|delta| delta.list);
        let updating =
            deltas.filter(|delta| delta.updates(held.list) && delta.this_update >= held.list.this_update);
        let latest = updating.reduce(|one, other| if other.is_later_than(one) { other } else { one });
        let is_removed = latest.is_some_and(|delta| delta.entry(certificate) == Some(Entry::RemovedFromCrl));
        is_superseded || is_outlived || is_removed
    }

    /// A URL may hold a list that is not its own: one that has moved to another URL, or an old one that somebody on the
    /// way has sent. Its fault must not stop callers once the URL has gone on to another list. This gives the list that
    /// the excuse rests on.
    fn excuse_for_stray(&self, held: Sourced<'a>) -> Option<&'a Crl> {
        let is_plain_http = held.source.origin.kind == OriginKind::PlainHttp;
        if held.source.serves(held.list) && !is_plain_http {
            return None;
        }
        let is_other_list = |list: &Crl| !(list.is_edition_of(held.list) && list.has_signer_of(held.list));
        let own =
            held.source.verified_lists().find(|list| list.is_current(self.now) && is_other_list(list))?;
        let is_of_other_series = !own.has_signer_of(held.list) || own.scope() != held.list.scope();
        if !is_plain_http && is_of_other_series {
            return Some(own);
        }
        // Anybody can make an `http` URL seem to have gone on, and a base does not end the need for its deltas.
        // So this list must also have a successor somewhere.
        self.lists
            .iter()
            .map(|other| other.list)
            .find(|other| other.is_current(self.now) && other.supersedes(held.list))
    }

    /// Each source's latest base of a delta's scope. One from before a restart of the numbering is none for later deltas.
    fn latest_bases(&self, delta: Sourced<'a>) -> impl Iterator<Item = Sourced<'a>> {
        let bases = self.lists.iter().copied().filter(|base| !base.list.is_delta());
        bases.filter(move |base| base.list.scope() == delta.list.scope() && self.is_latest(*base))
    }

    /// The current deltas that fit this base.
    fn current_deltas(&self, base: &Crl) -> impl Iterator<Item = Sourced<'a>> {
        self.lists.iter().copied().filter(|delta| delta.list.fits(base) && delta.list.is_current(self.now))
    }

    /// A base with a much higher number may be another cluster's, while the delta's own is behind.
    fn has_base(&self, delta: Sourced<'a>) -> bool {
        let is_any_behind = self.latest_bases(delta).any(|base| !delta.list.builds_on(base.list));
        self.latest_bases(delta)
            .any(|base| delta.list.belongs_to(base.list) || (delta.list.fits(base.list) && !is_any_behind))
    }

    /// Whether a base has any delta of its scope, or a delta any base.
    fn has_counterpart(&self, held: Sourced<'a>) -> bool {
        let mut of_scope = self.lists.iter().filter(|other| other.list.scope() == held.list.scope());
        of_scope.any(|other| other.list.is_delta() != held.list.is_delta())
    }

    fn is_latest(&self, held: Sourced<'a>) -> bool {
        !self.lists.iter().any(|other| other.is_beside(held) && other.takes_over_from(held, self.now))
    }
}

impl Sourced<'_> {
    /// Whether both are editions of one list, in one source.
    fn is_beside(self, other: Self) -> bool {
        ptr::eq(self.source, other.source) && self.list.is_edition_of(other.list)
    }

    /// Whether it is the edition to go by. A CA whose clock was put back has given its later list the earlier time.
    fn takes_over_from(self, other: Self, now: SystemTime) -> bool {
        let outlasts = |one: Self, another: Self| {
            let is_only_current = one.list.is_current(now) && !another.list.is_current(now);
            is_only_current && another.list.has_lower_number_than(one.list) && one.source.serves(one.list)
        };
        outlasts(self, other) || (self.list.is_later_than(other.list) && !outlasts(other, self))
    }
}

/// Whether a list by itself could be out of order. This spares health a look at each list's siblings.
pub(crate) fn may_have_fault(list: &Crl, now: SystemTime) -> bool {
    !list.is_current(now) || list.is_delta() || list.delta_pointer().is_some()
}

fn line_to_add(url: Option<&str>) -> String {
    url.map_or_else(|| "it to crl_file or crl_url".into(), |url| format!("{} to crl_url", quote(url)))
}
