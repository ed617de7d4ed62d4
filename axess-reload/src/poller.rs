//! The one thread that has every source polled, so that watching a file needs no async runtime.
//!
//! It loads nothing itself. A large policy set takes many seconds to load, and a ban must not wait for that.
//! It starts with the first source, and ends after the last one has been dropped.

use std::{
    sync::{Arc, Mutex, Weak, mpsc},
    time::{Duration, Instant},
};

use axess_core::sync::lock;

use crate::{source::Source, workers};

pub(crate) const INTERVAL: Duration = Duration::from_millis(500);
/// For this long in each round, polls run one after the other, so that quick ones need only one thread.
const PATIENCE: Duration = Duration::from_millis(50);

struct Registry {
    /// A poll that is under way holds a clone of its entry.
    sources: Vec<Arc<Weak<dyn Source>>>,
    thread_is_running: bool,
}

static REGISTRY: Mutex<Registry> = Mutex::new(Registry { sources: Vec::new(), thread_is_running: false });

/// Polls a source for as long as it lives.
pub(crate) fn register(source: Weak<dyn Source>) {
    let mut registry = lock(&REGISTRY);
    registry.sources.push(Arc::new(source));
    if registry.thread_is_running {
        return;
    }
    match std::thread::Builder::new().name("axess-watch".into()).spawn(run) {
        Ok(_) => registry.thread_is_running = true,
        Err(error) => axess_core::log!(error, %error, "cannot start the thread that watches files"),
    }
}

fn run() {
    loop {
        std::thread::sleep(INTERVAL);
        let Some(sources) = sources_at_rest() else { return };
        let started = Instant::now();
        for entry in sources {
            let (source, (is_polling, has_ended)) = (Weak::clone(&entry), mpsc::channel::<()>());
            let job = move || {
                poll(&entry);
                drop((entry, is_polling));
            };
            match workers::run(job) {
                Ok(()) => drop(has_ended.recv_timeout(PATIENCE.saturating_sub(started.elapsed()))),
                // No thread can read its files either, and this puts that into its health.
                Err(_) => poll(&source),
            }
        }
    }
}

/// The sources whose last poll has ended. `None` means that there are no sources, and that the thread must end.
fn sources_at_rest() -> Option<Vec<Arc<Weak<dyn Source>>>> {
    let mut registry = lock(&REGISTRY);
    registry.sources.retain(|entry| entry.strong_count() > 0);
    registry.thread_is_running = !registry.sources.is_empty();
    let at_rest = registry.sources.iter().filter(|entry| Arc::strong_count(entry) == 1);
    registry.thread_is_running.then(|| at_rest.cloned().collect())
}

fn poll(source: &Weak<dyn Source>) {
    if let Some(source) = source.upgrade() {
        source.poll();
        // This keeps the gauges current for a service that has no health route.
        source.status();
    }
}
