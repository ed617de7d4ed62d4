//! Threads for work that may take long or never end: reading files, and loading what they hold.
//!
//! A job never waits for another one. If no thread is idle, it gets a new one. Whoever gives jobs bounds their number.

use std::{
    collections::VecDeque,
    io,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{Condvar, Mutex, PoisonError},
    time::Duration,
};

use axess_core::sync::lock;

const MAX_IDLE_THREADS: usize = 3;
/// It is longer than the time between two polls, so threads end only once nothing is watched.
const IDLE_TIMEOUT: Duration = Duration::from_secs(2);

struct Pool {
    jobs: VecDeque<Box<dyn FnOnce() + Send>>,
    idle_threads: usize,
}

static POOL: Mutex<Pool> = Mutex::new(Pool { jobs: VecDeque::new(), idle_threads: 0 });
static JOB_ADDED: Condvar = Condvar::new();

/// Starts `job` on another thread. An error means that there is none, and that the job is dropped.
pub(crate) fn run(job: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let mut pool = lock(&POOL);
    if pool.idle_threads <= pool.jobs.len() {
        std::thread::Builder::new().name("axess-load".into()).spawn(work)?;
    }
    pool.jobs.push_back(Box::new(job));
    JOB_ADDED.notify_one();
    Ok(())
}

fn work() {
    while let Some(job) = next_job() {
        // The thread goes on, because a job in the queue may count on it.
        drop(catch_unwind(AssertUnwindSafe(job)));
    }
}

fn next_job() -> Option<Box<dyn FnOnce() + Send>> {
    let mut pool = lock(&POOL);
    if pool.jobs.is_empty() && pool.idle_threads < MAX_IDLE_THREADS {
        pool.idle_threads += 1;
        let waited = JOB_ADDED.wait_timeout_while(pool, IDLE_TIMEOUT, |pool| pool.jobs.is_empty());
        (pool, _) = waited.unwrap_or_else(PoisonError::into_inner);
        pool.idle_threads -= 1;
    }
    pool.jobs.pop_front()
}
