//! The waits between calls to a server.

use std::time::Duration;

const FIRST_WAIT: Duration = Duration::from_millis(250);

/// The waits between failed attempts. They double, from a quarter of a second.
#[derive(Debug, Default)]
pub struct Backoff {
    failures: u32,
}

impl Backoff {
    /// The wait after one more failure, which is at most `longest`.
    pub fn next(&mut self, longest: Duration) -> Duration {
        let wait = FIRST_WAIT * 2_u32.pow(self.failures);
        // This bound keeps the power from overflowing. The wait is three days by then.
        self.failures = (self.failures + 1).min(20);
        jitter(wait.min(longest))
    }
}

/// Shortens an interval by up to a tenth, so that replicas drift apart and none of them is late.
pub fn jitter(interval: Duration) -> Duration {
    interval - (interval / 10).mul_f64(fastrand::f64())
}
