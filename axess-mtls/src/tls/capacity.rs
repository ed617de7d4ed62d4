//! Bounds the open connections, so that strangers cannot use up the process's file descriptors.
//!
//! Without a descriptor, good callers cannot connect, and a new ban cannot even be read from its file.
//! At the cap, a new connection takes the place of:
//!
//! 1. the oldest one on which nobody has proved who they are, or else
//! 2. one that has long been quiet.
//!
//! If there is neither, the new one is closed.

use std::{
    collections::BTreeMap,
    sync::{Arc, LazyLock, Mutex},
    time::Duration,
};

use axess_core::sync::lock;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{Instant, timeout},
};

use super::warning::RareWarning;
use crate::{
    closing::count_dropped,
    control::{Activity, Closing, Control},
};

/// The cap where the process has no limit, or a higher one.
const MAX_DEFAULT: usize = 1 << 20;
/// How long a dropped connection has to close, before it is cut, and again before the next one is dropped too.
const CLOSE_WAIT: Duration = Duration::from_millis(100);
/// How many of the oldest quiet connections are compared, so that a large cap does not make each accept slow.
const QUIET_CANDIDATES: usize = 256;
/// A good caller needs up to this long for its handshake and its first request.
const START_TIME: Duration = Duration::from_secs(1);

/// The descriptors belong to the process, so all listeners without a cap of their own share one.
static SHARED: LazyLock<Arc<Capacity>> = LazyLock::new(|| Capacity::of(default_cap(descriptor_limit())));

pub(super) struct Capacity {
    cap: usize,
    free: Arc<Semaphore>,
    open: Mutex<OpenConnections>,
    warning: RareWarning,
}

/// The connections that may still be dropped, each under a number that grows with time.
#[derive(Default)]
struct OpenConnections {
    next: u64,
    /// With the time at which they came. One that has authenticated since is moved when it becomes the oldest.
    unproved: BTreeMap<u64, (Arc<Control>, Instant)>,
    authenticated: BTreeMap<u64, Arc<Control>>,
}

/// A connection's place within the cap. Dropping it frees the place, and ends the connection's timers.
pub(super) struct Place {
    pub(super) control: Arc<Control>,
    number: u64,
    capacity: Arc<Capacity>,
    _permit: OwnedSemaphorePermit,
}

impl Capacity {
    pub(super) fn new(max_connections: Option<usize>) -> Arc<Self> {
        let Some(cap) = max_connections else { return SHARED.clone() };
        if let Some(limit) = descriptor_limit().filter(|limit| cap > default_cap(Some(*limit))) {
            axess_core::log!(
                warn,
                "max_connections is {cap}, and the process may open only {limit} files; connections can use \
                 them up, and then no ban or bundle loads; raise `ulimit -n`, or lower max_connections"
            );
        }
        Self::of(cap)
    }

    /// A place for a new connection, once another has made room. `None` means that none can.
    pub(super) async fn admit(self: &Arc<Self>) -> Option<Place> {
        let permit = loop {
            if let Ok(permit) = self.free.clone().try_acquire_owned() {
                break permit;
            }
            count_dropped("max_connections");
            if self.warning.take_turn() {
                axess_core::log!(
                    warn,
                    max_connections = self.cap,
                    "dropping connections to stay within the cap"
                );
            }
            let dropped = lock(&self.open).drop_one(self.cap)?;
            // Waiting here keeps a flood from opening descriptors faster than the old ones close.
            if let Ok(permit) = timeout(CLOSE_WAIT, self.free.clone().acquire_owned()).await {
                break permit.ok()?;
            }
            dropped.begin(Closing::Aborted);
            if let Ok(permit) = timeout(CLOSE_WAIT, self.free.clone().acquire_owned()).await {
                break permit.ok()?;
            }
        };
        let (control, mut open) = (Arc::new(Control::new()), lock(&self.open));
        open.next += 1;
        let number = open.next;
        open.unproved.insert(number, (control.clone(), Instant::now()));
        Some(Place { control, number, capacity: self.clone(), _permit: permit })
    }

    fn of(cap: usize) -> Arc<Self> {
        let free = Arc::new(Semaphore::new(cap.min(Semaphore::MAX_PERMITS)));
        Arc::new(Self { cap, free, open: Mutex::default(), warning: RareWarning::default() })
    }
}

impl OpenConnections {
    /// Begins to close one connection, if there is one that may go.
    fn drop_one(&mut self, cap: usize) -> Option<Arc<Control>> {
        while let Some(oldest) =
            self.unproved.first_entry().filter(|oldest| oldest.get().0.is_authenticated())
        {
            let (number, (control, _)) = oldest.remove_entry();
            self.authenticated.insert(number, control);
        }
        // Where idle pools hold nearly every place, good newcomers would otherwise keep dropping each other.
        // A flood gains at most an eighth of the places by this.
        let is_oldest_starting =
            self.unproved.values().next().is_some_and(|(_, came)| came.elapsed() < START_TIME);
        if is_oldest_starting
            && self.unproved.len() < cap.div_ceil(8)
            && let Some(quiet) = self.drop_quiet()
        {
            return Some(quiet);
        }
        let Some((_, (control, _))) = self.unproved.pop_first() else { return self.drop_quiet() };
        control.begin(Closing::Aborted);
        Some(control)
    }

    /// One whose peer has been told to leave goes first, and then the one that is least likely to be used now.
    fn drop_quiet(&mut self) -> Option<Arc<Control>> {
        let quiet = self.authenticated.iter().filter_map(|(number, control)| match control.activity() {
            (Activity::Lingering, _) => Some((None, *number)),
            (Activity::Quiet, since) => Some((Some(since), *number)),
            (Activity::ReceivingHeaders | Activity::Busy, _) => None,
        });
        let (_, number) = quiet.take(QUIET_CANDIDATES).min()?;
        let control = self.authenticated.remove(&number)?;
        control.hang_up_when_quiet();
        Some(control)
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.control.end_tasks();
        let mut open = lock(&self.capacity.open);
        open.unproved.remove(&self.number);
        open.authenticated.remove(&self.number);
    }
}

/// A quarter of the limit, from 32 to 4,096 descriptors, is left for files and the service's own calls.
fn default_cap(descriptor_limit: Option<usize>) -> usize {
    let Some(limit) = descriptor_limit else { return MAX_DEFAULT };
    limit.saturating_sub((limit / 4).clamp(32, 4096)).clamp(1, MAX_DEFAULT)
}

#[cfg(unix)]
fn descriptor_limit() -> Option<usize> {
    let (current, _highest) = rlimit::Resource::NOFILE.get().ok()?;
    if current == rlimit::INFINITY { None } else { current.try_into().ok() }
}

#[cfg(not(unix))]
fn descriptor_limit() -> Option<usize> {
    None
}

#[cfg(test)]
mod tests {
    use axess_core::transport::Transport;

    use super::*;

    #[test]
    fn the_default_leaves_a_reserve() {
        let limits = [Some(8), Some(64), Some(256), Some(1024), Some(65_536), Some(usize::MAX), None];
        assert_eq!(limits.map(default_cap), [1, 32, 192, 768, 61_440, MAX_DEFAULT, MAX_DEFAULT]);
    }

    #[tokio::test(start_paused = true)]
    async fn the_longest_quiet_goes_and_is_cut_if_it_does_not_close() {
        let capacity = Capacity::of(2);
        let (recently_used, idle) = (capacity.admit().await.unwrap(), capacity.admit().await.unwrap());
        [&recently_used, &idle].iter().for_each(|place| place.control.mark_authenticated());
        tokio::time::advance(START_TIME).await;
        recently_used.control.set_activity(Activity::Quiet);
        let closing = async move {
            idle.control.reached(Closing::Aborted).await;
            drop(idle);
        };
        assert!(tokio::join!(capacity.admit(), closing).0.is_some());
        assert!(!recently_used.control.has_begun(Closing::AfterResponse));
    }

    #[tokio::test(start_paused = true)]
    async fn a_newcomer_is_spared_only_while_it_is_starting() {
        for (waited, is_spared) in [(Duration::ZERO, true), (START_TIME, false)] {
            let (capacity, mut places) = (Capacity::of(16), Vec::new());
            for _ in 0..16 {
                places.push(capacity.admit().await.unwrap());
            }
            places[..15].iter().for_each(|place| place.control.mark_authenticated());
            tokio::time::advance(waited).await;
            assert!(lock(&capacity.open).drop_one(16).is_some());
            assert_eq!(places[0].control.has_begun(Closing::WhenQuiet), is_spared);
            assert_eq!(places[15].control.has_begun(Closing::Aborted), !is_spared);
        }
    }
}
