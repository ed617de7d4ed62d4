//! Supervises the background task that feeds a value from a server.
//!
//! A task that had ended unnoticed would leave withdrawn keys in use for good. So a panic counts as a failed
//! update and the task starts again, and the end of its runtime counts as a failed update too.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use axess_core::ConfigError;

use crate::{
    backoff::Backoff,
    interruption::{Interruption, bounded},
    reloadable::Reloadable,
};

/// How long the last good value serves while its server cannot be reached.
pub const DEFAULT_MAX_STALE: Duration = Duration::from_secs(24 * 3600);
const LONGEST_RESTART_WAIT: Duration = Duration::from_secs(30);

/// Records each end of a feeder in the value that it feeds.
struct Supervisor<T: Send + Sync + 'static> {
    target: Weak<Reloadable<T>>,
    max_stale: Option<Duration>,
}

/// Runs the task that `start` makes, until `target` is dropped. `max_stale` is as in [`Reloadable::fail`].
///
/// The task must hold `target` weakly while it waits. Otherwise each keeps the other alive.
pub fn spawn_feeder<T: Send + Sync + 'static, F: Future<Output = ()> + Send>(
    target: &Arc<Reloadable<T>>,
    max_stale: Option<Duration>,
    start: impl Fn() -> F + Send + 'static,
) -> Result<(), ConfigError> {
    let Ok(runtime) = tokio::runtime::Handle::try_current() else {
        return Err(ConfigError::new(format!(
            "{} loads in the background; build it in a tokio runtime, such as under #[tokio::main]",
            target.name()
        )));
    };
    let supervisor = Supervisor { target: Arc::downgrade(target), max_stale };
    let task = runtime.spawn(async move {
        let mut backoff = Backoff::default();
        while let Err(interruption) = bounded(Duration::MAX, start()).await {
            supervisor.report(interruption);
            tokio::time::sleep(backoff.next(LONGEST_RESTART_WAIT)).await;
        }
    });
    target.own_task(task.abort_handle());
    Ok(())
}

impl<T: Send + Sync + 'static> Supervisor<T> {
    fn report(&self, interruption: Interruption) {
        if let Some(target) = self.target.upgrade() {
            target.fail(format_args!("its background task has ended: {interruption}"), self.max_stale);
        }
    }
}

impl<T: Send + Sync + 'static> Drop for Supervisor<T> {
    fn drop(&mut self) {
        // At the end of a process this is no news, so it is not logged.
        if let Some(target) = self.target.upgrade() {
            target.fail_quietly(
                &format!("its background task has ended: {}", Interruption::CutOff),
                self.max_stale,
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering};

    use axess_core::{Clock, lease::Lease};

    use super::*;
    use crate::{change::wait_until, source::Source};

    #[tokio::test(start_paused = true)]
    async fn a_feeder_that_panics_is_reported_and_starts_again() {
        let (keys, starts) = (Reloadable::new("keys", &Clock::system()), AtomicUsize::new(0));
        let target = Arc::downgrade(&keys);
        let start = move || {
            let (target, is_first) = (target.clone(), starts.fetch_add(1, Ordering::SeqCst) == 0);
            async move {
                assert!(!is_first, "a fault in the feeder");
                target.upgrade().unwrap().set("new");
                std::future::pending().await
            }
        };
        spawn_feeder(&keys, None, start).unwrap();
        wait_until(|| keys.last_error().is_some()).await;
        assert_eq!(keys.last_error().unwrap(), "its background task has ended: it has panicked");
        wait_until(|| keys.status().ready).await;
        assert_eq!(keys.last_error(), None);
    }

    #[test]
    fn a_value_goes_stale_once_its_runtime_has_stopped() {
        let (clock, max_stale) = (Clock::system(), Duration::from_secs(60));
        let (keys, runtime) = (Reloadable::new("keys", &clock), tokio::runtime::Runtime::new().unwrap());
        keys.set("good");
        runtime.block_on(async { spawn_feeder(&keys, Some(max_stale), std::future::pending) }).unwrap();
        drop(runtime);
        assert!(keys.get(&mut Lease::new(clock.now(), max_stale)).is_ok());
        let refusal = keys.get(&mut Lease::new(clock.now() + max_stale, max_stale)).unwrap_err();
        assert!(
            refusal.detail().contains("too old to use") && refusal.detail().ends_with("runtime has stopped")
        );
    }
}
