//! Reads files on another thread, so that a read that hangs holds up nothing else.
//!
//! A read from a network file system can block for ever, and cannot be cancelled. Its thread is then
//! left behind, and the source reports an error while it tries again, less and less often.

use std::{
    fmt, io,
    sync::{
        Arc,
        mpsc::{self, Receiver, Sender},
    },
    time::{Duration, Instant},
};

use axess_core::{
    ConfigError, ConfigErrorKind,
    error::{caused_by, config_error},
};

use crate::{
    file_set::{FileSet, Reading, read_together},
    workers,
};

/// A read that takes longer counts as hanging.
const HANG_TIMEOUT: Duration = Duration::from_secs(3);
/// How long a poll waits for a read. It ends before the next poll is due.
const POLL_TIMEOUT: Duration = Duration::from_millis(400);
/// Bounds the threads that one source can leave behind.
const MAX_READS: usize = 8;

type Answer<R> = Result<Reading<R>, ConfigError>;

/// Reads the files of one source.
pub struct Reader<R> {
    /// The source's name, for messages.
    name: Arc<str>,
    /// Each read that is still running holds a clone.
    read: Arc<dyn Fn() -> Answer<R> + Send + Sync>,
    unanswered: Option<Attempts<R>>,
}

/// What a poll found.
pub(crate) enum ReadStatus<R> {
    /// A read is under way, and not yet late.
    Pending,
    Hanging(ConfigError),
    Finished(Answer<R>),
}

/// The reads that have started since the last answer. The first of them to finish gives the next answer.
struct Attempts<R> {
    sender: Sender<Answer<R>>,
    answers: Receiver<Answer<R>>,
    first_started: Instant,
    count: u32,
}

impl<R: Send + 'static> Reader<R> {
    /// A reader for the source with this name. It does not read yet.
    pub fn new(
        name: &str,
        read: impl Fn(&mut FileSet) -> Result<R, ConfigError> + Send + Sync + 'static,
    ) -> Self {
        let name = Arc::<str>::from(name);
        let source = name.clone();
        Self { name, read: Arc::new(move || read_together(&source, &read)), unanswered: None }
    }

    /// The content as it is now, or an error after three seconds.
    pub fn read_now(&mut self) -> Result<R, ConfigError> {
        Ok(self.read_files_now()?.content)
    }

    pub(crate) fn read_files_now(&mut self) -> Answer<R> {
        // A read that started earlier may have seen older content, so its answer is dropped.
        self.unanswered = None;
        self.attempt(HANG_TIMEOUT).unwrap_or_else(|| Err(self.hanging()))
    }

    /// Waits only a moment for a read. A later poll finds the answer of one that takes longer.
    pub(crate) fn poll(&mut self) -> ReadStatus<R> {
        let mut is_late = false;
        let mut should_start = true;
        if let Some(attempts) = &self.unanswered {
            if let Ok(content) = attempts.answers.try_recv() {
                self.unanswered = None;
                return ReadStatus::Finished(content);
            }
            let waited = attempts.first_started.elapsed();
            is_late = waited >= HANG_TIMEOUT;
            // A new read can succeed while the old one hangs: the file may have been replaced since.
            should_start = waited >= attempts.next_due();
        }
        if should_start && let Some(content) = self.attempt(POLL_TIMEOUT) {
            return ReadStatus::Finished(content);
        }
        let could_not_start = self.unanswered.is_none();
        if is_late || could_not_start {
            return ReadStatus::Hanging(self.hanging());
        }
        ReadStatus::Pending
    }

    fn has_too_many_reads(&self) -> bool {
        Arc::strong_count(&self.read) > MAX_READS
    }

    fn hanging(&self) -> ConfigError {
        let remedy = if self.has_too_many_reads() {
            format!("{MAX_READS} reads hang, and no more start until one returns; restart if none does")
        } else {
            "check the file system that holds it".into()
        };
        let seconds = HANG_TIMEOUT.as_secs();
        let message = format!("reading the {} has hung for more than {seconds} seconds; {remedy}", self.name);
        caused_by(ConfigErrorKind::Io, message, io::Error::from(io::ErrorKind::TimedOut))
    }

    /// Starts one more read, and waits for an answer for this long.
    fn attempt(&mut self, wait: Duration) -> Option<Answer<R>> {
        if self.has_too_many_reads() {
            return None;
        }
        let attempts = self.unanswered.get_or_insert_with(Attempts::new);
        let (read, sender) = (self.read.clone(), attempts.sender.clone());
        if let Err(error) = workers::run(move || drop(sender.send(read()))) {
            self.unanswered = None;
            return Some(Err(config_error(
                ConfigErrorKind::Io,
                format!("no thread can read files: {error}"),
            )));
        }
        attempts.count += 1;
        let content = attempts.answers.recv_timeout(wait).ok()?;
        self.unanswered = None;
        Some(content)
    }
}

impl<R> Attempts<R> {
    fn new() -> Self {
        let (sender, answers) = mpsc::channel();
        Self { sender, answers, first_started: Instant::now(), count: 0 }
    }

    /// How long after the first read the next one starts. It doubles with each read.
    fn next_due(&self) -> Duration {
        HANG_TIMEOUT.saturating_mul(2_u32.saturating_pow(self.count.saturating_sub(1)))
    }
}

impl<R> fmt::Debug for Reader<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reader").field("name", &self.name).finish_non_exhaustive()
    }
}
