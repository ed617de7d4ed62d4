//! What a question to the solver comes to.

use std::time::Duration;

use serde::Serialize;

/// One line of a report.
#[derive(Debug, Serialize)]
pub struct Finding {
    /// The route, the policy or the setting that it is about.
    pub subject: String,
    /// What was found.
    pub verdict: Verdict,
    /// What has brought it about. Findings with one verdict and one cause are one matter, on several routes.
    pub cause: Option<String>,
    /// Why, in a sentence.
    pub detail: Option<String>,
    /// A request that shows it.
    pub example: Option<Example>,
}

/// The answer about one subject.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    /// Both configs allow the same requests.
    Same,
    /// The new config allows a request that the old one denies.
    Widened,
    /// The new config denies a request that the old one allows.
    Narrowed,
    /// The property holds for every request.
    Proved,
    /// A request breaks the property.
    Failed,
    /// The property says nothing about it.
    Skipped,
    /// There is no answer.
    Unknown,
}

/// A request that the real layer has decided as the finding says.
#[derive(Debug, Serialize)]
pub struct Example {
    /// `None` is an anonymous caller.
    pub caller: Option<String>,
    /// Its method and path.
    pub request: String,
    /// A `[[case]]` table for `axess test`, which fails until the finding is fixed.
    pub case: String,
}

/// Why a question has no answer.
#[derive(Clone, Debug, thiserror::Error)]
pub(super) enum Unknown {
    #[error("there was no answer within {}; allow more with --timeout", humantime::format_duration(*.0))]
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
    pub(super) fn new(subject: impl Into<String>, verdict: Verdict) -> Self {
        Self { subject: subject.into(), verdict, cause: None, detail: None, example: None }
    }

    pub(super) fn because(self, detail: impl ToString) -> Self {
        Self { detail: Some(detail.to_string()), ..self }
    }
}

impl Unknown {
    pub(super) fn unsupported(error: impl std::error::Error) -> Self {
        Self::Unsupported(axess_core::error::with_causes(&error))
    }
}

/// Hears which question a long run is at.
pub trait Progress: Send + Sync + 'static {
    /// `done` of `total` questions are answered, and the next is about `what`.
    fn show(&self, done: usize, total: usize, what: &str);
}
