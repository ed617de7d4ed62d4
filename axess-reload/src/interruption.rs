//! Gives background work an end, whatever the work does.

use std::{panic::AssertUnwindSafe, time::Duration};

use futures_util::FutureExt;

/// Why background work has no result.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Interruption {
    /// It was dropped after this long.
    #[error("it has not answered in {0:?}")]
    TimedOut(Duration),
    /// Our code, or the application's, has panicked in it.
    #[error("it has panicked")]
    Panicked,
    /// Its task was dropped, or could not start.
    #[error("it was cut off, because its tokio runtime has stopped")]
    CutOff,
}

/// Runs `work` for at most `timeout`, and turns its panic into an error.
pub(crate) async fn bounded<T>(timeout: Duration, work: impl Future<Output = T>) -> Result<T, Interruption> {
    match tokio::time::timeout(timeout, AssertUnwindSafe(work).catch_unwind()).await {
        Ok(Ok(output)) => Ok(output),
        Ok(Err(_)) => Err(Interruption::Panicked),
        Err(_) => Err(Interruption::TimedOut(timeout)),
    }
}
