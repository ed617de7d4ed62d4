//! Lets concurrent requests share one call, such as a look-up of their tenant.
//!
//! A call runs in a task of its own. So a caller who hangs up neither fails the others nor keeps a place under the cap.

use std::{
    collections::HashMap,
    hash::Hash,
    sync::{Arc, Mutex},
    time::Duration,
};

use axess_core::sync::lock;
use tokio::{runtime::Handle, sync::watch, time::Instant};

use crate::interruption::{Interruption, bounded};

/// The calls under way, with at most one for each key.
#[derive(Debug)]
pub struct SingleFlight<K, V> {
    max_calls: usize,
    timeout: Duration,
    under_way: UnderWay<K, V>,
}

type UnderWay<K, V> = Arc<Mutex<HashMap<K, Flight<V>>>>;

/// One call under way.
#[derive(Clone, Debug)]
pub struct Flight<V> {
    outcome: watch::Receiver<Option<Result<V, Interruption>>>,
    started: Instant,
}

/// No further call can start.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0} calls are under way already")]
pub struct TooManyCalls(usize);

/// A call's place in the map. Its task holds it, so that the place is freed even if the task is dropped.
struct Entry<K: Eq + Hash, V> {
    key: K,
    under_way: UnderWay<K, V>,
}

impl<K, V> SingleFlight<K, V>
where
    K: Clone + Eq + Hash + Send + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// At most `max_calls` run at once, and each is dropped after `timeout`.
    pub fn new(max_calls: usize, timeout: Duration) -> Self {
        Self { max_calls, timeout, under_way: Arc::default() }
    }

    /// The call that is under way for this key.
    pub fn join(&self, key: &K) -> Option<Flight<V>> {
        lock(&self.under_way).get(key).cloned()
    }

    /// The call that is under way for this key. If there is none, `call` becomes it.
    pub fn join_or_start(
        &self,
        key: K,
        call: impl Future<Output = V> + Send + 'static,
    ) -> Result<Flight<V>, TooManyCalls> {
        let mut under_way = lock(&self.under_way);
        if let Some(flight) = under_way.get(&key) {
            return Ok(flight.clone());
        }
        if under_way.len() >= self.max_calls {
            return Err(TooManyCalls(self.max_calls));
        }
        let (sender, outcome) = watch::channel(None);
        let flight = Flight { outcome, started: Instant::now() };
        under_way.insert(key.clone(), flight.clone());
        // A runtime that is stopping drops a new task at once, and its entry then needs the lock.
        drop(under_way);

        let (entry, timeout) = (Entry { key, under_way: self.under_way.clone() }, self.timeout);
        let task = async move {
            let outcome = bounded(timeout, call).await;
            // This comes first, so that a caller who asks again gets a new call.
            drop(entry);
            sender.send_replace(Some(outcome));
        };
        if let Ok(runtime) = Handle::try_current() {
            runtime.spawn(task);
        }
        Ok(flight)
    }
}

impl<V: Clone> Flight<V> {
    /// When the call began.
    pub fn started(&self) -> Instant {
        self.started
    }

    /// Waits for the call's result.
    pub async fn finished(mut self) -> Result<V, Interruption> {
        let outcome = self.outcome.wait_for(Option::is_some).await.ok();
        outcome.and_then(|outcome| outcome.clone()).unwrap_or(Err(Interruption::CutOff))
    }
}

impl<K: Eq + Hash, V> Drop for Entry<K, V> {
    fn drop(&mut self) {
        lock(&self.under_way).remove(&self.key);
    }
}

#[cfg(test)]
mod tests {
    use std::future::pending;

    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[tokio::test]
    async fn callers_share_a_call_and_a_later_one_gets_a_new_call() {
        let flights = SingleFlight::new(1, SECOND);
        drop(flights.join_or_start("a", async { 1 }));
        let second = flights.join_or_start("a", async { 2 }).unwrap();
        assert_eq!(flights.join_or_start("b", async { 3 }).unwrap_err(), TooManyCalls(1));
        assert_eq!(second.finished().await, Ok(1));
        assert_eq!(flights.join_or_start("a", async { 4 }).unwrap().finished().await, Ok(4));
    }

    #[tokio::test(start_paused = true)]
    async fn a_call_that_hangs_or_panics_gives_its_place_back() {
        let flights = SingleFlight::<_, ()>::new(1, SECOND);
        let hanging = flights.join_or_start("a", pending()).unwrap();
        assert_eq!(hanging.finished().await, Err(Interruption::TimedOut(SECOND)));
        let panicking = flights.join_or_start("b", async { panic!("a fault in the call") }).unwrap();
        assert_eq!(panicking.finished().await, Err(Interruption::Panicked));
        assert!(flights.join(&"a").is_none() && flights.join(&"b").is_none());
    }

    #[tokio::test]
    async fn a_call_whose_runtime_has_stopped_gives_its_place_back() {
        let flights = SingleFlight::<_, ()>::new(1, SECOND);
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        let handle = runtime.handle().clone();
        let start = || {
            let _entered = handle.enter();
            flights.join_or_start("a", pending()).unwrap()
        };
        let before = start();
        runtime.shutdown_background();
        for flight in [before, start()] {
            assert_eq!(flight.finished().await, Err(Interruption::CutOff));
        }
        assert!(flights.join(&"a").is_none());
    }
}
