//! What lets a credential be judged again after its request was admitted.
//!
//! A stream or a background job may outlive a ban or an expiry. So each stage leaves a [`Proof`] in the
//! request's evidence. While the proof's [lease](crate::lease) holds, the credential is still good. After
//! that the credential is verified again, by the code that verified it first.
//!
//! A proof is made once for each remembered result. A request only takes a reference to it.

use std::{
    future::poll_fn,
    pin::pin,
    sync::{Arc, Mutex},
    task::Poll,
    time::{Duration, SystemTime},
};

use crate::{
    lease::Lease,
    principal::WorkloadPrincipal,
    rejection::{Reason, Rejection},
    sync::{BoxFuture, lock},
    tenant::TenantMapping,
};

/// A stream goes on while its caller is judged again, so an issuer or a tenant resolver must not take for ever.
const CHECK_TIMEOUT: Duration = Duration::from_secs(30);

/// How often the tenant of a caller whose credential has expired is looked up, unless its resolver says more.
const EXPIRED_INTERVAL: Duration = Duration::from_secs(60);

/// A credential that has passed once, with all that is needed to verify it again.
pub trait Credential: Send + Sync + 'static {
    /// The clock by which it is judged.
    fn timer(&self) -> &dyn LeaseTimer;

    /// Runs the checks whose outcome can change with time or with the trust.
    fn verify_again(&self, now: SystemTime) -> BoxFuture<Result<Reverified, Rejection>>;

    /// Judges it by the trust as it is now, and asks no introspection endpoint. For one that has expired, `at` is a
    /// time at which it was valid.
    fn verify_by_trust(&self, at: SystemTime) -> BoxFuture<Result<Reverified, Rejection>> {
        self.verify_again(at)
    }
}

/// Tells the time, and waits. It is a trait because this crate has no runtime.
pub trait LeaseTimer {
    /// The time by which credentials are judged.
    fn now(&self) -> SystemTime;

    /// Resolves once the lease has ended.
    fn lease_ended(&self, lease: Lease) -> BoxFuture<()>;

    /// Resolves after this long.
    fn sleep(&self, duration: Duration) -> BoxFuture<()>;
}

/// Whether a caller stops being valid when its credential expires.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Expiry {
    Counts,
    Ignored,
}

/// The outcome for a credential that is still good.
#[derive(Debug)]
pub struct Reverified {
    /// For how long it stands.
    pub lease: Lease,
    /// What maps the credential's workload to its tenant now. A terminator has none.
    pub tenants: Option<TenantMapping>,
}

/// That a credential was good, and until when that needs no new check.
pub struct Proof {
    credential: Arc<dyn Credential>,
    /// The credential's workload in its tenant, if the request needed that.
    principal: Option<WorkloadPrincipal>,
    /// All requests with this credential share it, so one new check serves them all.
    lease: Mutex<Lease>,
}

impl Proof {
    /// The proof of a credential whose tenant played no part.
    pub fn new(credential: Arc<dyn Credential>, lease: Lease) -> Arc<Self> {
        Arc::new(Self { credential, principal: None, lease: Mutex::new(lease) })
    }

    /// The proof of a credential whose workload must also stay in the tenant of `principal`.
    ///
    /// `lease` must be one that [`TenantMapping::resolve`] has shortened.
    pub fn with_tenant(
        credential: Arc<dyn Credential>,
        principal: WorkloadPrincipal,
        lease: Lease,
    ) -> Arc<Self> {
        Arc::new(Self { credential, principal: Some(principal), lease: Mutex::new(lease) })
    }

    /// The credential.
    pub fn credential(&self) -> &Arc<dyn Credential> {
        &self.credential
    }

    /// The credential's workload, as it was admitted.
    pub fn principal(&self) -> Option<&WorkloadPrincipal> {
        self.principal.as_ref()
    }

    /// Whether the credential is known to be good now, with no new check.
    fn holds(&self) -> bool {
        let now = self.credential.timer().now();
        lock(&self.lease).holds(now)
    }

    /// Judges the credential as of now.
    pub(crate) async fn check(&self) -> Result<(), Rejection> {
        if self.holds() {
            return Ok(());
        }
        self.within_deadline(self.renew()).await
    }

    /// Judges the credential as of now, and gives the lease of that outcome.
    pub(crate) async fn current_lease(&self, expiry: Expiry) -> Result<Lease, Rejection> {
        match self.check().await {
            Ok(()) => Ok(lock(&self.lease).clone()),
            // An expiry must not hide a later ban or revocation.
            Err(refusal) if expiry == Expiry::Ignored && is_expiry(&refusal) => {
                self.within_deadline(self.check_expired()).await
            }
            Err(refusal) => Err(refusal),
        }
    }

    /// Resolves once the trust refuses the credential, as after a ban. It waits for no tenant resolver and no introspection.
    pub(crate) async fn until_distrusted(&self) -> Rejection {
        let timer = || self.credential.timer();
        loop {
            let now = timer().now();
            let outcome = match self.credential.verify_by_trust(now).await {
                Err(refusal) if is_expiry(&refusal) => self.verify_expired().await,
                outcome => outcome,
            };
            let mut lease = Lease::new(now, CHECK_TIMEOUT);
            match outcome {
                Ok(verified) => lease.watch_sources_of(verified.lease),
                Err(refusal) => return refusal,
            }
            let changed = timer().lease_ended(lease);
            changed.await;
        }
    }

    fn verify_expired(&self) -> BoxFuture<Result<Reverified, Rejection>> {
        let valid_at = lock(&self.lease).now();
        self.credential.verify_by_trust(valid_at)
    }

    async fn within_deadline<T>(
        &self,
        work: impl Future<Output = Result<T, Rejection>>,
    ) -> Result<T, Rejection> {
        let (mut work, mut deadline) = (pin!(work), self.credential.timer().sleep(CHECK_TIMEOUT));
        poll_fn(|cx| match work.as_mut().poll(cx) {
            Poll::Pending => deadline.as_mut().poll(cx).map(|()| {
                Err(Reason::Unavailable
                    .because("the issuer or the tenant resolver has not answered in 30 seconds"))
            }),
            outcome => outcome,
        })
        .await
    }

    async fn check_expired(&self) -> Result<Lease, Rejection> {
        let now = self.credential.timer().now();
        let Reverified { lease: then, tenants } = self.verify_expired().await?;
        let mut lease = Lease::new(now, EXPIRED_INTERVAL);
        lease.watch_sources_of(then);
        self.check_tenant(tenants, now, &mut lease).await?;
        Ok(lease)
    }

    async fn renew(&self) -> Result<(), Rejection> {
        let now = self.credential.timer().now();
        let Reverified { mut lease, tenants } = self.credential.verify_again(now).await?;
        if self.principal.is_some() && tenants.is_some() {
            self.check_tenant(tenants, now, &mut lease).await?;
            // A ban or an expiry may have come while the resolver took its time.
            let answered_at = self.credential.timer().now();
            if !lease.holds(answered_at) {
                self.credential.verify_again(answered_at).await?;
            }
        }
        *lock(&self.lease) = lease;
        Ok(())
    }

    async fn check_tenant(
        &self,
        tenants: Option<TenantMapping>,
        now: SystemTime,
        lease: &mut Lease,
    ) -> Result<(), Rejection> {
        if let (Some(principal), Some(tenants)) = (&self.principal, tenants) {
            let tenant = tenants.resolve(&principal.workload_id, now, lease).await?;
            if tenant.id != principal.tenant_id {
                let detail = format!("{} has moved to another tenant since it called", principal.workload_id);
                return Err(Reason::UnknownTenant.because(detail));
            }
        }
        Ok(())
    }
}

fn is_expiry(refusal: &Rejection) -> bool {
    matches!(refusal.reason(), Reason::CertificateExpired | Reason::TokenExpired)
}

// A credential may be a secret.
crate::opaque_debug!(Proof);
