//! What this thread logs.

use std::sync::{Arc, Mutex};

use tracing::{Dispatch, Level, subscriber::DefaultGuard};

/// Records until it is dropped.
pub struct Log {
    lines: Lines,
    _subscribers: (DefaultGuard, Dispatch),
}

#[derive(Clone, Default)]
struct Lines(Arc<Mutex<Vec<u8>>>);

impl Log {
    pub fn start() -> Self {
        Self::from_level(Level::INFO)
    }

    pub fn from_level(level: Level) -> Self {
        let lines = Lines::default();
        let writer = lines.clone();
        Self::writing(level, lines, move || writer.clone())
    }

    /// It panics at each line, as the usual subscriber does when standard error is full.
    pub fn broken() -> Self {
        Self::writing(Level::INFO, Lines::default(), || panic!("the log is broken"))
    }

    fn writing(level: Level, lines: Lines, writer: impl Fn() -> Lines + Send + Sync + 'static) -> Self {
        // With a single subscriber, tracing lets whichever thread first reaches a log line switch it off for all.
        let second = Dispatch::new(tracing_subscriber::registry());
        let subscriber =
            tracing_subscriber::fmt().with_max_level(level).with_ansi(false).with_writer(writer).finish();
        Self { lines, _subscribers: (tracing::subscriber::set_default(subscriber), second) }
    }

    pub fn text(&self) -> String {
        String::from_utf8(self.lines.0.lock().unwrap().clone()).unwrap()
    }

    /// The warnings so far that are no audit events.
    pub fn warnings(&self) -> Vec<String> {
        self.text().lines().filter(|line| line.contains("WARN axess: ")).map(str::to_owned).collect()
    }
}

impl std::io::Write for Lines {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}
