//! Keeps a panic in the application's log or metrics from failing a request or stopping a revocation.
//!
//! The subscriber and the recorder are not ours. The usual subscriber panics when standard error is full or closed,
//! and a new ban or key set must load all the same.

use std::panic::{AssertUnwindSafe, catch_unwind};

/// Runs `report`, which only writes to the log or to a metric. If it panics, that report is lost and nothing else.
pub fn contain(report: impl FnOnce()) {
    // The panic hook has shown the cause already.
    drop(catch_unwind(AssertUnwindSafe(report)));
}

/// Logs on the target `axess`, as in `log!(warn, source = name, "loading failed")`. It does not panic.
#[macro_export]
macro_rules! log {
    ($level:ident, $($event:tt)+) => {
        $crate::panics::contain(|| ::tracing::$level!(target: "axess", $($event)+))
    };
}
