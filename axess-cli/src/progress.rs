//! Says on standard error what a long run is at. A short one says nothing.

use std::{
    sync::mpsc::{RecvTimeoutError, Sender, channel},
    time::{Duration, Instant},
};

const INTERVAL: Duration = Duration::from_secs(2);

/// Its thread ends when it is dropped.
pub(crate) struct Progress(Sender<String>);

impl Progress {
    /// It has a thread of its own, because the prover can compute for long without awaiting anything.
    pub(crate) fn start() -> Self {
        let (sender, steps) = channel();
        std::thread::spawn(move || {
            let (started, mut step) = (Instant::now(), "loading".to_owned());
            let mut next_line = started + INTERVAL;
            loop {
                match steps.recv_timeout(next_line.saturating_duration_since(Instant::now())) {
                    Ok(new_step) => step = new_step,
                    Err(RecvTimeoutError::Timeout) => {
                        eprintln!("{} s: {step}", started.elapsed().as_secs());
                        next_line = Instant::now() + INTERVAL;
                    }
                    Err(RecvTimeoutError::Disconnected) => return,
                }
            }
        });
        Self(sender)
    }
}

impl axess_analysis::proof::Progress for Progress {
    fn show(&self, done: usize, total: usize, what: &str) {
        // Nothing depends on whether it is shown.
        let _ = self.0.send(format!("{} of {total}, {what}", done + 1));
    }
}
