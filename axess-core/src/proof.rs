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

/// A credential that has passed once, with all that is needed to verify it again.
pub trait Credential: Send + Sync + 'static {
    /// The clock by which it is judged.
    fn timer(&self) -> &dyn LeaseTimer;

    /// Runs the checks whose outcome can change with time or with the trust.
    fn verify_again(&self, now: SystemTime) -> BoxFuture<Result<Reverified, Rejection>>;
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
        let (mut renewing, mut deadline) = (pin!(self.renew()), self.credential.timer().sleep(CHECK_TIMEOUT));
        poll_fn(|cx| match renewing.as_mut().poll(cx) {
            Poll::Pending => deadline.as_mut().poll(cx).map(|()| {
                Err(Reason::Unavailable
                    .because("the issuer or the tenant resolver has not answered in 30 seconds"))
            }),
            outcome => outcome,
        })
        .await
    }

    async fn renew(&self) -> Result<(), Rejection> {
        let now = self.credential.timer().now();
        let Reverified { mut lease, tenants } = self.credential.verify_again(now).await?;
        if let (Some(principal), Some(tenants)) = (&self.principal, tenants) {
            let tenant = tenants.resolve(&principal.workload_id, now, &mut lease).await?;
            if tenant.id != principal.tenant_id {
                let detail = format!("{} has moved to another tenant since it called", principal.workload_id);
                return Err(Reason::UnknownTenant.because(detail));
            }
            // A ban or an expiry may have come while the resolver took its time.
            let answered_at = self.credential.timer().now();
            if !lease.holds(answered_at) {
                self.credential.verify_again(answered_at).await?;
            }
        }
        *lock(&self.lease) = lease;
        Ok(())
    }

    /// Resolves when the credential needs a new check.
    pub(crate) fn lease_ended(&self) -> BoxFuture<()> {
        let lease = lock(&self.lease).clone();
        self.credential.timer().lease_ended(lease)
    }
}

// A credential may be a secret.
crate::opaque_debug!(Proof);
