//! The one thread that polls every source, so that watching a file needs no async runtime.
//!
//! It starts with the first source, and ends after the last one has been dropped.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{Mutex, Weak},
    time::Duration,
};

use axess_core::sync::lock;

use crate::{reader::release_idle_thread, source::Source};

const INTERVAL: Duration = Duration::from_millis(500);

struct Registry {
    sources: Vec<Weak<dyn Source>>,
    thread_is_running: bool,
}

static REGISTRY: Mutex<Registry> = Mutex::new(Registry { sources: Vec::new(), thread_is_running: false });

/// Polls a source for as long as it lives.
pub(crate) fn register(source: Weak<dyn Source>) {
    let mut registry = lock(&REGISTRY);
    registry.sources.push(source);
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
        let sources = {
            let mut registry = lock(&REGISTRY);
            registry.sources.retain(|source| source.strong_count() > 0);
            if registry.sources.is_empty() {
                registry.thread_is_running = false;
                release_idle_thread();
                return;
            }
            registry.sources.clone()
        };
        for source in sources.iter().filter_map(Weak::upgrade) {
            // A library's panic on one file must not end the watch on the others, such as the ban file.
            let _ = catch_unwind(AssertUnwindSafe(|| {
                source.poll();
                // This keeps the gauges current for a service that has no health route.
                source.status();
            }));
        }
    }
}
