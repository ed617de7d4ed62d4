//! The log on standard error, and the audit records on standard output.
//!
//! Each is written by a thread of its own. If a disk is full or a collector stops reading, lines are dropped and
//! counted. Written directly, they would block every request, and the fetching of new keys too.

use std::{
    io::{self, Write},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use axess::AuditRecord;
use tracing_appender::non_blocking::{NonBlocking, NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::EnvFilter;

const QUEUED_LINES: usize = 10_000;
const LAST_WRITE_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub struct Logs {
    log: NonBlocking,
    audit: NonBlocking,
    failed_writes: Arc<AtomicUsize>,
}

/// The two threads. Dropping it writes their last lines.
pub struct LogThreads(Vec<WorkerGuard>);

/// tracing-appender counts the lines that do not fit its queue, but not those whose write fails.
struct CountFailures<W>(W, Arc<AtomicUsize>);

impl Logs {
    pub fn start(filter: &str) -> (Self, LogThreads) {
        let failed_writes = Arc::<AtomicUsize>::default();
        let queue = || NonBlockingBuilder::default().buffered_lines_limit(QUEUED_LINES).lossy(true);
        let (log, log_thread) = queue().finish(CountFailures(io::stderr(), failed_writes.clone()));
        let (audit, audit_thread) = queue().finish(CountFailures(io::stdout(), failed_writes.clone()));
        tracing_subscriber::fmt().with_env_filter(EnvFilter::new(filter)).with_writer(log.clone()).init();
        (Self { log, audit, failed_writes }, LogThreads(vec![log_thread, audit_thread]))
    }

    /// One line of JSON, with the time and each field as a member.
    pub fn audit(&self, record: &AuditRecord) {
        let line = serde_json::to_string(record).map_err(io::Error::from);
        if line.and_then(|line| self.audit.clone().write_all((line + "\n").as_bytes())).is_err() {
            self.failed_writes.fetch_add(1, Ordering::Relaxed);
        }
    }

    pub fn lost_lines(&self) -> usize {
        let dropped = self.log.error_counter().dropped_lines() + self.audit.error_counter().dropped_lines();
        dropped + self.failed_writes.load(Ordering::Relaxed)
    }
}

impl Drop for LogThreads {
    fn drop(&mut self) {
        // A guard prints if its queue is full, which would block for good when nobody reads.
        let (guards, (done, is_done)) = (std::mem::take(&mut self.0), std::sync::mpsc::channel::<()>());
        std::thread::spawn(move || drop((guards, done)));
        let _ = is_done.recv_timeout(LAST_WRITE_TIMEOUT);
    }
}

impl<W: Write> Write for CountFailures<W> {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if self.0.write_all(line).is_err() {
            self.1.fetch_add(1, Ordering::Relaxed);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}
