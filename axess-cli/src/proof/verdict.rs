//! What a question to the solver comes to.

use std::time::Duration;

use serde::Serialize;

/// One line of a report.
#[derive(Serialize)]
pub(crate) struct Finding {
    /// The route, the policy or the setting that it is about.
    pub(crate) subject: String,
    pub(crate) verdict: Verdict,
    pub(crate) detail: Option<String>,
    pub(crate) example: Option<Example>,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Verdict {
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
pub(crate) struct Example {
    /// `None` is an anonymous caller.
    pub(crate) caller: Option<String>,
    pub(crate) request: String,
    /// A `[[case]]` table for `axess test`, which fails until the finding is mended.
    pub(crate) case: String,
}

/// Why a question has no answer.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum Unknown {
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
    pub(crate) fn new(subject: impl Into<String>, verdict: Verdict) -> Self {
        Self { subject: subject.into(), verdict, detail: None, example: None }
    }

    pub(crate) fn because(self, detail: impl ToString) -> Self {
        Self { detail: Some(detail.to_string()), ..self }
    }
}

impl Unknown {
    pub(super) fn unsupported(error: impl std::error::Error) -> Self {
        Self::Unsupported(axess_core::error::with_causes(&error))
    }
}
