//! All that a service trusts at this moment, and the questions that stages ask of it.

use std::{
    collections::{BTreeSet, HashSet},
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, SystemTime},
};

use arc_swap::ArcSwap;
use axess_core::{
    Clock, ConfigError, IdPattern, Limits, Reason, Rejection, Revision, SpiffeId, Tenant, Thumbprint,
    TrustDomain,
    lease::Lease,
    memo::MemoOwner,
    proof::LeaseTimer,
    relay::Relays,
    sync::{BoxFuture, lock},
    tenant::unmapped_tenant,
    time::staggered,
};
use axess_reload::{change::announce_change, reloadable::Reloadable, source::Source, timer};
use foldhash::HashMap;
use rustls_pki_types::CertificateDer;

use crate::{
    bans::{self, BanFile, Bans},
    domain::{BundleSources, TrustedDomain},
    x509::{
        parsed::ParsedCertificate,
        svid::{check_chain_length, check_leaf, spiffe_id_of},
    },
};

/// What the clones of a [`Trust`](crate::Trust) share.
#[derive(Debug, Default)]
pub struct TrustState {
    /// The time by which every layer that uses this trust judges.
    pub clock: Clock,
    /// The limits of every such layer.
    pub limits: Limits,
    /// Marks what was remembered about a terminator under this trust.
    pub memo_owner: MemoOwner,
    relays: Relays,
    /// The only domain that has the tenant `default` without asking.
    first_domain: Option<TrustDomain>,
    ban_files: Vec<Arc<Reloadable<BanFile>>>,
    /// An agent without JWT support must not keep a service that uses only X.509 from being ready.
    uses_jwt_bundles: AtomicBool,
    tables: ArcSwap<TrustTables>,
    /// Advances after each change to `tables`.
    revision: Revision,
    /// Keeps two changes from each copying the same old tables, which would lose one of them.
    writer: Mutex<()>,
}

/// What the application can change while serving. A change replaces all of it, so readers take no lock.
#[derive(Clone, Debug, Default)]
pub(crate) struct TrustTables {
    pub(crate) domains: HashMap<TrustDomain, Arc<TrustedDomain>>,
    pub(crate) bans: Bans,
    pub(crate) registered: HashMap<Thumbprint, Arc<Registration>>,
}

/// The workload that a registered certificate stands for.
#[derive(Debug)]
pub(crate) struct Registration {
    pub(crate) name: String,
    pub(crate) tenant: Tenant,
}

impl TrustTables {
    pub(crate) fn add_domain(&mut self, domain: TrustedDomain) -> Result<(), ConfigError> {
        let name = domain.name().clone();
        if self.domains.contains_key(&name) {
            return Err(ConfigError::new(format!("{name} has a trust store already; a domain has one")));
        }
        self.domains.insert(name, Arc::new(domain));
        Ok(())
    }
}

impl TrustState {
    pub(crate) fn new(
        clock: Clock,
        limits: Limits,
        relays: Relays,
        first_domain: Option<TrustDomain>,
        ban_files: Vec<Arc<Reloadable<BanFile>>>,
    ) -> Self {
        Self { clock, limits, relays, first_domain, ban_files, ..Self::default() }
    }

    /// Begins a check. Its lease ends with any change to the stores, bans or registered certificates.
    pub fn lease(&self, now: SystemTime) -> Lease {
        let mut lease = Lease::new(now, staggered(self.limits.cache_duration, now));
        lease.watch(&self.revision);
        lease
    }

    /// The trusted domain with exactly this name.
    pub fn domain(&self, name: &TrustDomain, lease: &mut Lease) -> Result<Arc<TrustedDomain>, Rejection> {
        const MAX_LISTED: usize = 8;
        let tables = self.tables.load();
        let Some(domain) = tables.domains.get(name) else {
            let mut listed: Vec<_> = tables.domains.keys().take(MAX_LISTED).collect();
            listed.sort();
            let more = if tables.domains.len() > MAX_LISTED { " and others" } else { "" };
            let detail = format!("expected a trust domain of {listed:?}{more}, found {name:?}");
            return Err(Reason::TrustDomainMismatch.because(detail));
        };
        lease.end_within(staggered(domain.cache_duration, lease.now()));
        Ok(domain.clone())
    }

    /// Every trusted domain, in the order of their names.
    pub fn domains(&self) -> Vec<Arc<TrustedDomain>> {
        let mut domains: Vec<_> = self.tables.load().domains.values().cloned().collect();
        domains.sort_by(|a, b| a.name().cmp(b.name()));
        domains
    }

    pub(crate) fn unmapped_tenant(&self, domain: &TrustDomain) -> String {
        unmapped_tenant(domain, self.first_domain.as_ref() == Some(domain))
    }

    /// Refuses an ID that the application or the ban file has banned.
    pub fn check_ban(&self, id: &SpiffeId, lease: &mut Lease) -> Result<(), Rejection> {
        bans::check(&self.tables.load().bans, id)?;
        for file in &self.ban_files {
            bans::check(&file.get(lease)?.bans, id)?;
        }
        Ok(())
    }

    /// Whether the certificate with this thumbprint is registered.
    pub fn is_registered(&self, thumbprint: &Thumbprint) -> bool {
        self.registration(thumbprint).is_some()
    }

    /// The checks on a certificate that is trusted for its thumbprint, and so needs no path.
    pub fn check_registered(&self, leaf: &ParsedCertificate, lease: &mut Lease) -> Result<(), Rejection> {
        leaf.check_validity("the registered certificate", self.limits.not_before_leeway, lease)?;
        // A SPIFFE ID in it gains it nothing, but registering an SVID must not be a way around a ban.
        for id in leaf.uris.iter().filter_map(|uri| uri.parse().ok()) {
            self.check_ban(&id, lease)?;
        }
        Ok(())
    }

    /// Every banned pattern, in order.
    pub fn bans(&self) -> Vec<IdPattern> {
        let (tables, files) =
            (self.tables.load(), Vec::from_iter(self.ban_files.iter().filter_map(|file| file.last())));
        let all = tables.bans.patterns().chain(files.iter().flat_map(|file| file.bans.patterns()));
        all.collect::<BTreeSet<_>>().into_iter().collect()
    }

    /// The gateways that may speak for other workloads.
    pub fn relays(&self) -> &Relays {
        &self.relays
    }

    /// Verifies a client's X.509-SVID against the roots of its own domain. It does not check bans.
    pub fn verify_client(
        &self,
        chain: &[CertificateDer<'_>],
        lease: &mut Lease,
    ) -> Result<SpiffeId, Rejection> {
        check_chain_length(chain.len(), &self.limits)?;
        let leaf = chain.first().ok_or_else(|| Reason::NoCredential.because("no certificate"))?;
        let leaf = ParsedCertificate::of_peer(leaf)?;
        let id = spiffe_id_of(&leaf.uris, &self.limits)?;
        let domain = self.domain(id.trust_domain(), lease)?;
        check_leaf(&leaf, &domain.rules, lease)?;
        domain.verify_client_path(&leaf, chain, lease)?;
        Ok(id)
    }

    /// Records that a layer verifies JWT-SVIDs, so that their keys count for health.
    pub fn expect_jwt_svids(&self) {
        self.uses_jwt_bundles.store(true, Ordering::Relaxed);
    }

    /// Whether a layer verifies JWT-SVIDs.
    pub fn expects_jwt_svids(&self) -> bool {
        self.uses_jwt_bundles.load(Ordering::Relaxed)
    }

    /// The bundles that are in use, each once, the revocation lists and the ban file.
    pub fn sources(&self) -> Vec<Arc<dyn Source>> {
        let (mut sources, mut seen) = (Vec::<Arc<dyn Source>>::new(), HashSet::new());
        for BundleSources { x509, jwt, .. } in
            self.domains().iter().filter_map(|domain| domain.sources.as_ref())
        {
            for bundles in [Some(x509), self.expects_jwt_svids().then_some(jwt)].into_iter().flatten() {
                if seen.insert(Arc::as_ptr(bundles)) {
                    sources.push(bundles.clone());
                }
            }
        }
        let mut seen = HashSet::new();
        for domain in self.domains() {
            let revocation = &domain.rules.revocation;
            // Most agents send no lists, and their health then has no line for them.
            let of_agent = revocation.of_agent.iter().filter(|source| {
                source.last().is_some_and(|loaded| loaded.lists().next().is_some())
                    && seen.insert(Arc::as_ptr(source))
            });
            sources.extend(
                revocation.sources.iter().chain(of_agent).map(|lists| lists.clone() as Arc<dyn Source>),
            );
        }
        for ban_file in &self.ban_files {
            sources.push(ban_file.clone());
        }
        sources
    }

    pub(crate) fn registration(&self, thumbprint: &Thumbprint) -> Option<Arc<Registration>> {
        self.tables.load().registered.get(thumbprint).cloned()
    }

    pub(crate) fn tables(&self) -> Arc<TrustTables> {
        self.tables.load_full()
    }

    /// Changes the tables, and ends every lease that was given out under the old ones.
    pub(crate) fn change<R>(&self, change: impl FnOnce(&mut TrustTables) -> R) -> R {
        let _only_writer = lock(&self.writer);
        let mut tables = TrustTables::clone(&self.tables.load());
        let result = change(&mut tables);
        self.tables.store(Arc::new(tables));
        self.revision.advance();
        // A ban must wake the streams that it ends, and removing a store can make the whole trust ready.
        announce_change();
        self.review_ban_files_as_writer();
        result
    }

    /// Brings the ban files' warnings up to date.
    pub(crate) fn review_ban_files(&self) {
        // Otherwise warnings about an older list of domains could replace those about a newer one.
        let _only_writer = lock(&self.writer);
        self.review_ban_files_as_writer();
    }

    fn review_ban_files_as_writer(&self) {
        let tables = self.tables.load();
        let mut trusted: Vec<_> = tables.domains.keys().collect();
        trusted.sort();
        for source in &self.ban_files {
            source.set_warnings(source.last().map(|file| file.review(&trusted)).unwrap_or_default());
        }
    }
}

impl LeaseTimer for TrustState {
    fn now(&self) -> SystemTime {
        self.clock.now()
    }

    fn lease_ended(&self, lease: Lease) -> BoxFuture<()> {
        Box::pin(timer::lease_ended(self.clock.clone(), lease))
    }

    fn sleep(&self, duration: Duration) -> BoxFuture<()> {
        Box::pin(async move {
            // A check may run under another executor, where tokio's timer would panic.
            if tokio::runtime::Handle::try_current().is_err() {
                return std::future::pending().await;
            }
            tokio::time::sleep(duration).await;
        })
    }
}
