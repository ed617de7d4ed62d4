//! What a question to the solver comes to.

use std::time::Duration;

use serde::Serialize;

/// One line of a report.
#[derive(Serialize)]
pub struct Finding {
    /// The route, the policy or the setting that it is about.
    pub subject: String,
    pub verdict: Verdict,
    pub detail: Option<String>,
    pub example: Option<Example>,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Same,
    Widened,
    Narrowed,
    Proved,
    Failed,
    /// The property says nothing about it.
    Skipped,
    Unknown,
}

/// A request that the real layer has decided as the finding says.
#[derive(Serialize)]
pub struct Example {
    /// `None` is an anonymous caller.
    pub caller: Option<String>,
    pub request: String,
    /// A `[[case]]` table for `axess test`, which fails until the finding is fixed.
    pub case: String,
}

/// Why a question has no answer.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Unknown {
    #[error("the solver gave no answer within {}; allow it more with --timeout", humantime::format_duration(*.0))]
    TimedOut(Duration),
    #[error("the solver gave up")]
    GaveUp,
    #[error("the solver failed: {0}")]
    Solver(String),
    #[error("the prover does not support this: {0}")]
    Unsupported(String),
    #[error("the solver found requests, but Axess decided each of them differently when it ran them")]
    NotReplayed,
    #[error("{0}, which the prover cannot compare exactly, and no request that it tried shows a difference")]
    NotComparable(&'static str),
}

impl Finding {
    pub fn new(subject: impl Into<String>, verdict: Verdict) -> Self {
        Self { subject: subject.into(), verdict, detail: None, example: None }
    }

    pub fn because(self, detail: impl ToString) -> Self {
        Self { detail: Some(detail.to_string()), ..self }
    }
}

impl Unknown {
    pub(super) fn unsupported(error: impl std::error::Error) -> Self {
        Self::Unsupported(axess_core::error::with_causes(&error))
    }
}

/// Hears which question a long run is at.
pub trait Progress {
    /// `done` of `total` questions are answered, and the next is about `what`.
    fn show(&self, done: usize, total: usize, what: &str);
}
