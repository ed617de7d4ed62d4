//! Whether a caller that was admitted is still valid, for work that outlasts its request.

use std::{future::poll_fn, pin::pin, sync::Arc, task::Poll};

use smallvec::SmallVec;

use crate::{
    peer::Peer,
    proof::{Expiry, Proof},
    rejection::Rejection,
};

/// An axum extractor that tells a stream or a job when its caller stops being valid. Cloning is cheap.
///
/// A caller stops being valid when it is banned, when its certificate or token expires or is revoked, when
/// the key that signed it is withdrawn, or when it leaves its tenant. Policies are not asked again.
///
/// A caller that proved no credential to Axess, such as an anonymous one, never stops being valid.
///
/// ```
/// use axess::workload::Validity;
///
/// # async fn send_events() {}
/// async fn handler(validity: Validity) {
///     tokio::spawn(async move {
///         tokio::select! {
///             rejection = validity.ended() => eprintln!("stopped: {}", rejection.reason()),
///             () = send_events() => {}
///         }
///     });
/// }
/// # let _: axum::Router = axum::Router::new().route("/", axum::routing::get(handler));
/// ```
#[derive(Clone)]
pub struct Validity {
    proofs: SmallVec<[Arc<Proof>; 2]>,
    /// A certificate's proof lives in its peer's memo, and so can hold the peer only weakly. This keeps it.
    _peer: Option<Arc<Peer>>,
}

impl Validity {
    /// Resolves, with the reason, when the caller stops being valid. It needs a tokio runtime.
    ///
    /// A ban or a new bundle, key set or revocation list ends it as soon as that has loaded. Any other
    /// cause does within a second. It also ends, with `unavailable`, if the caller cannot be judged.
    pub fn ended(&self) -> impl Future<Output = Rejection> + Send + use<> {
        self.clone().until_invalid(Expiry::Counts)
    }

    pub(crate) async fn until_invalid(self, expiry: Expiry) -> Rejection {
        loop {
            let mut ends = Vec::new();
            for proof in &self.proofs {
                match self.unless_distrusted(proof.current_lease(expiry)).await {
                    Ok(lease) => ends.push(proof.credential().timer().lease_ended(lease)),
                    Err(rejection) => return rejection,
                }
            }
            poll_fn(|cx| {
                let has_any_ended = ends.iter_mut().any(|end| end.as_mut().poll(cx).is_ready());
                if has_any_ended { Poll::Ready(()) } else { Poll::Pending }
            })
            .await;
        }
    }

    /// An issuer or a tenant resolver may take long over `check`. The stream goes on meanwhile, and a ban must not wait.
    async fn unless_distrusted<T>(
        &self,
        check: impl Future<Output = Result<T, Rejection>>,
    ) -> Result<T, Rejection> {
        let (mut check, mut watches) = (pin!(check), None);
        poll_fn(|cx| {
            if let Poll::Ready(outcome) = check.as_mut().poll(cx) {
                return Poll::Ready(outcome);
            }
            let watch_all =
                || Vec::from_iter(self.proofs.iter().map(|proof| Box::pin(proof.until_distrusted())));
            let mut polls =
                watches.get_or_insert_with(watch_all).iter_mut().map(|watch| watch.as_mut().poll(cx));
            polls.find(Poll::is_ready).unwrap_or(Poll::Pending).map(Err)
        })
        .await
    }

    /// Judges the caller as of now. While nothing has changed, that costs a few comparisons.
    pub async fn check(&self) -> Result<(), Rejection> {
        for proof in &self.proofs {
            proof.check().await?;
        }
        Ok(())
    }

    pub(crate) fn new(proofs: SmallVec<[Arc<Proof>; 2]>, peer: Option<Arc<Peer>>) -> Self {
        Self { proofs, _peer: peer }
    }

    pub(crate) fn proofs(&self) -> &[Arc<Proof>] {
        &self.proofs
    }
}

crate::opaque_debug!(Validity);
