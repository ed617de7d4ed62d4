//! One check on a request.
//!
//! A stage is synchronous, so that a remembered result costs no future. One that has to wait, for a
//! tenant resolver or an issuer, returns [`Flow::Wait`], and the pipeline resumes it.

use http::request::Parts;

pub use crate::stage_kind::StageKind;
use crate::{call::Call, rejection::Rejection, sync::BoxFuture};

/// What a stage returns. An error refuses the request, and no later stage runs.
pub type StageResult = Result<Flow, Rejection>;

/// The rest of a stage's work, after its wait.
pub type Continuation = Box<dyn FnOnce(&mut Call) -> StageResult + Send>;

/// One check on a request: the terminator's, the certificate's, the token's or Cedar's.
pub trait Stage: Send + Sync + 'static {
    /// Which stage it is.
    fn kind(&self) -> StageKind;

    /// Judges the call, and records in it what the caller has proved.
    fn check(&self, call: &mut Call) -> StageResult;

    /// Whether this stage knows the request's route, and that route needs no credential.
    fn is_public(&self, _request: &Parts) -> bool {
        false
    }
}

/// How a request goes on after a stage that has not refused it.
pub enum Flow {
    /// The stage is done.
    Pass,
    /// The stage has not decided yet.
    Wait(BoxFuture<Continuation>),
    /// The stage refuses, unless the route [is public](Stage::is_public).
    RefuseUnlessPublic(Box<Exemption>),
}

/// A refusal that does not apply on a public route.
pub struct Exemption {
    /// What any other route answers.
    pub refusal: Rejection,
    /// How the stage ends on a public route.
    pub if_public: Continuation,
}

impl Flow {
    /// Waits for `future`, and then lets `decide` finish the stage with its output.
    pub fn after<T: Send + 'static>(
        future: impl Future<Output = T> + Send + 'static,
        decide: impl FnOnce(T, &mut Call) -> StageResult + Send + 'static,
    ) -> StageResult {
        Ok(Self::Wait(Box::pin(async move {
            let output = future.await;
            Box::new(move |call: &mut Call| decide(output, call)) as Continuation
        })))
    }

    /// Gives `next` the final outcome of `work`, however many waits come before it.
    pub fn then(
        work: StageResult,
        call: &mut Call,
        next: impl FnOnce(Result<(), Rejection>, &mut Call) -> StageResult + Send + 'static,
    ) -> StageResult {
        match work {
            Ok(Self::Pass) => next(Ok(()), call),
            Err(rejection) => next(Err(rejection), call),
            Ok(Self::RefuseUnlessPublic(exemption)) => next(Err(exemption.refusal), call),
            Ok(Self::Wait(wait)) => Self::after(wait, |rest, call| Self::then(rest(call), call, next)),
        }
    }
}

crate::opaque_debug!(Flow);
crate::opaque_debug!(Exemption);
