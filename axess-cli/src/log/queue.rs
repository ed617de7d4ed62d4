//! Hands a server's log lines to a thread that writes them.
//!
//! A disk fills up, and a log collector stops reading. Requests and revocations must go on, so lines are then dropped
//! and counted.

use std::{
    io::{self, ErrorKind, Write},
    sync::{
        Arc, Condvar, Mutex, PoisonError,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use axess_core::sync::lock;

/// About 15,000 audit events. As many again may be on their way out.
const MAX_QUEUED_BYTES: usize = 8 << 20;
/// A stop must not hang on a log that nobody reads.
const LAST_WRITE_TIMEOUT: Duration = Duration::from_secs(2);
/// Lines gather for this long between two writes, so that a busy server does not wake the thread for each one.
const PAUSE: Duration = Duration::from_millis(5);

#[derive(Clone)]
pub(super) struct Queue(Arc<Shared>);

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    has_lines: Condvar,
    is_written: Condvar,
    lost_lines: AtomicU64,
}

#[derive(Default)]
struct State {
    lines: Vec<u8>,
    /// Whether the thread has taken lines, and has not come back for more.
    is_writing: bool,
}

impl Queue {
    pub(super) fn start(output: impl Write + Send + 'static) -> io::Result<Self> {
        let shared = Arc::new(Shared::default());
        let queue = Self(shared.clone());
        std::thread::Builder::new().name("axess-log".into()).spawn(move || shared.keep_writing(output))?;
        Ok(queue)
    }

    pub(super) fn lost_lines(&self) -> u64 {
        self.0.lost_lines.load(Ordering::Relaxed)
    }

    pub(super) fn wait_until_written(&self) {
        let is_pending = |state: &mut State| state.is_writing || !state.lines.is_empty();
        drop(self.0.is_written.wait_timeout_while(lock(&self.0.state), LAST_WRITE_TIMEOUT, is_pending));
    }
}

/// The subscriber writes each event in one call, so a line is queued whole or not at all.
impl Write for Queue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut state = lock(&self.0.state);
        if state.lines.len() + line.len() > MAX_QUEUED_BYTES {
            self.0.count_as_lost(line);
            return Ok(line.len());
        }
        if state.lines.is_empty() && !state.is_writing {
            self.0.has_lines.notify_one();
        }
        state.lines.extend_from_slice(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Shared {
    fn keep_writing(&self, mut output: impl Write) {
        let (mut is_line_cut, mut reported) = (false, 0);
        loop {
            let lines = self.take_lines();
            // Half a line must not spoil the next one.
            is_line_cut = is_line_cut && write_some(&mut output, b"\n") == 0;
            let written = if is_line_cut { 0 } else { write_some(&mut output, &lines) };
            let (sent, unsent) = lines.split_at(written);
            is_line_cut |= sent.last().is_some_and(|last| *last != b'\n');
            self.count_as_lost(unsent);

            let lost_lines = self.lost_lines.load(Ordering::Relaxed);
            if unsent.is_empty() && lost_lines > reported {
                axess_core::log!(warn, count = lost_lines - reported, "lines of this log were lost");
                reported = lost_lines;
            }
            std::thread::sleep(PAUSE);
        }
    }

    fn take_lines(&self) -> Vec<u8> {
        let mut state = lock(&self.state);
        state.is_writing = false;
        self.is_written.notify_all();
        let waited = self.has_lines.wait_while(state, |state| state.lines.is_empty());
        let mut state = waited.unwrap_or_else(PoisonError::into_inner);
        state.is_writing = true;
        std::mem::take(&mut state.lines)
    }

    fn count_as_lost(&self, lines: &[u8]) {
        self.lost_lines
            .fetch_add(lines.iter().filter(|byte| **byte == b'\n').count() as u64, Ordering::Relaxed);
    }
}

/// Like `write_all`, except that it gives the number of bytes that were written before an error.
fn write_some(output: &mut impl Write, bytes: &[u8]) -> usize {
    let mut written = 0;
    while let Some(rest) = bytes.get(written..).filter(|rest| !rest.is_empty()) {
        match output.write(rest) {
            Ok(count @ 1..) => written += count,
            // A parent process may have made the pipe non-blocking.
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {
                std::thread::sleep(PAUSE)
            }
            Ok(0) | Err(_) => break,
        }
    }
    written
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A file on a disk with this many free bytes.
    #[derive(Clone, Default)]
    struct Disk(Arc<Mutex<(Vec<u8>, usize)>>);

    impl Write for Disk {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            let (file, free) = &mut *lock(&self.0);
            let count = bytes.len().min(*free);
            file.extend(bytes.iter().take(count));
            *free -= count;
            if count == 0 { Err(ErrorKind::StorageFull.into()) } else { Ok(count) }
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    #[test]
    fn a_full_disk_loses_counted_lines_and_spoils_no_later_one() {
        let disk = Disk::default();
        let mut queue = Queue::start(disk.clone()).unwrap();
        for (free, lines) in [(6, "one\ntwo\nthree\n"), (0, "four\n"), (100, "five\n")] {
            lock(&disk.0).1 = free;
            queue.write_all(lines.as_bytes()).unwrap();
            queue.wait_until_written();
        }
        assert_eq!((queue.lost_lines(), lock(&disk.0).0.as_slice()), (3, b"one\ntw\nfive\n".as_slice()));
    }
}
