//! Receives the body of Envoy's call within a time, a size and a budget for the whole server.

use std::{sync::Arc, time::Duration};

use axess_core::{Reason, Rejection};
use axum::body::Body;
use bytes::Bytes;
use http_body_util::BodyExt;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// Envoy takes 60 KiB of headers by default. This leaves room for more, and for a body that it is set to send.
pub(super) const MAX_CHECK_BYTES: usize = 1 << 20;
/// Envoy sends a check whole, and gives up on its answer long before this.
const TIMEOUT: Duration = Duration::from_secs(5);
/// This much of each check is outside the budget, so that large checks cannot crowd out ordinary ones.
const FREE_BYTES: usize = 16 << 10;
const BUDGET_BYTES: usize = 64 << 20;

/// The memory that all checks under way share.
#[derive(Clone)]
pub(super) struct Budget(Arc<Semaphore>);

/// A check's part of the [`Budget`]. Dropping it gives that back.
#[derive(Default)]
pub(super) struct Share(Option<OwnedSemaphorePermit>);

/// Why there is no body.
pub(super) enum BodyError {
    /// Envoy does that when its client leaves, so it is no refusal.
    Cancelled,
    Refused(Rejection),
}

impl From<Rejection> for BodyError {
    fn from(refusal: Rejection) -> Self {
        Self::Refused(refusal)
    }
}

impl Budget {
    pub(super) fn new() -> Self {
        Self(Arc::new(Semaphore::new(BUDGET_BYTES)))
    }

    /// The whole body. Keep the share for as long as the body, or what is made of it.
    pub(super) async fn receive(&self, body: Body) -> Result<(Bytes, Share), BodyError> {
        let late =
            |_| Reason::InvalidRequest.because(format!("the check has not arrived whole in {TIMEOUT:?}"));
        tokio::time::timeout(TIMEOUT, self.collect(body)).await.map_err(late)?
    }

    async fn collect(&self, mut body: Body) -> Result<(Bytes, Share), BodyError> {
        let (mut bytes, mut share) = (Vec::new(), Share::default());
        while let Some(frame) = body.frame().await {
            let frame = frame.map_err(|_| BodyError::Cancelled)?;
            let Some(data) = frame.data_ref() else { continue };
            let length = bytes.len() + data.len();
            if length > MAX_CHECK_BYTES {
                return Err(Reason::InvalidRequest.because("the check is larger than 1 MiB").into());
            }
            self.grow(&mut share, length.saturating_sub(FREE_BYTES))?;
            // A frame is copied, because a small one would keep the connection's whole buffer alive.
            bytes.extend_from_slice(data);
        }
        Ok((bytes.into(), share))
    }

    /// It does not wait, because checks that each held a part and waited for more would block each other.
    fn grow(&self, share: &mut Share, bytes: usize) -> Result<(), Rejection> {
        let missing = bytes - share.0.as_ref().map_or(0, OwnedSemaphorePermit::num_permits);
        if missing == 0 {
            return Ok(());
        }
        let more =
            u32::try_from(missing).ok().and_then(|count| self.0.clone().try_acquire_many_owned(count).ok());
        let more = more
            .ok_or_else(|| Reason::Unavailable.because("the large checks under way hold 64 MiB already"))?;
        match &mut share.0 {
            Some(held) => held.merge(more),
            None => share.0 = Some(more),
        }
        Ok(())
    }
}
