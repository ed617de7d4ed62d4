//! Runs a list of stages on a request. Layers, handlers' checks and the `axess` command all use it.

use std::sync::Arc;

use axum_core::response::Response;
use http::{header::WWW_AUTHENTICATE, request::Parts};

use crate::{
    audit::AuditSink,
    call::Call,
    clock::Clock,
    protected_resource::ProtectedResource,
    rejection::{DefaultResponse, Rejection},
    stage::{Continuation, Flow, Stage, StageKind, StageResult},
    sync::BoxFuture,
};

/// The application's own response to a refusal.
pub type Responder = dyn Fn(&Rejection, &Parts) -> Response + Send + Sync;

/// The stages of one layer, and what it does with their outcome.
#[derive(Clone, Default)]
pub struct Pipeline {
    /// The stages, in the order in which they run.
    pub stages: Vec<Arc<dyn Stage>>,
    /// The time by which they judge.
    pub clock: Clock,
    /// Whether a request that has no principal after the last stage is refused.
    pub requires_principal: bool,
    /// Whether one of the stages applies the route table.
    pub applies_route_table: bool,
    /// Whether an admission is audited. A layer that only authenticates leaves that to a later one, so that
    /// a request is reported once.
    pub reports_admissions: bool,
    /// When a stream ends before its handler has finished it.
    pub ends_streams: StreamEnding,
    /// Whether a refused request goes on to the inner service, with no principal.
    pub observes_only: bool,
    /// Where audit events go, in place of tracing.
    pub sink: Option<AuditSink>,
    /// Replaces the default response to a refusal.
    pub responder: Option<Arc<Responder>>,
    /// The metadata that the layer serves, and that its challenges name.
    pub protected_resource: Option<Arc<ProtectedResource>>,
}

/// What ends an open stream.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum StreamEnding {
    /// Nothing. It is for a layer that authenticates nobody, only observes, or never sees the stream.
    #[default]
    Never,
    /// All that makes its caller invalid, except an expiry: a long download outlives a short token.
    OnRevocation,
    /// That, and the expiry of a credential.
    OnRevocationOrExpiry,
}

/// A stage that is waiting.
pub(crate) struct Paused {
    /// Its place in [`Pipeline::stages`].
    index: usize,
    wait: BoxFuture<Continuation>,
}

impl Pipeline {
    /// A pipeline of one stage that must find a caller.
    pub fn authenticating(stage: Arc<dyn Stage>, clock: Clock) -> Self {
        Self {
            stages: vec![stage],
            clock,
            requires_principal: true,
            ends_streams: StreamEnding::OnRevocation,
            ..Self::default()
        }
    }

    /// The stage of this kind.
    pub fn stage(&self, kind: StageKind) -> Option<&Arc<dyn Stage>> {
        self.stages.iter().find(|stage| stage.kind() == kind)
    }

    /// Puts `stage` where its kind belongs, in place of any other of that kind.
    pub fn set_stage(&mut self, stage: Arc<dyn Stage>) {
        self.stages.retain(|other| other.kind() != stage.kind());
        self.stages.push(stage);
        self.stages.sort_by_key(|stage| stage.kind());
    }

    /// A pipeline with only the stage of this kind, if there is one.
    pub fn only(&self, kind: StageKind) -> Option<Self> {
        let stages = vec![self.stage(kind)?.clone()];
        Some(Self { stages, clock: self.clock.clone(), ..Self::default() })
    }

    /// Runs all stages, outside a tower service. It sends no audit event.
    pub async fn check(&self, call: &mut Call) -> Result<(), Rejection> {
        match self.run_from(0, call)? {
            Some(paused) => self.resume(paused, call).await,
            None => Ok(()),
        }
    }

    /// Runs the stages from `first` on, until one refuses or has to wait. `None` means that all have passed.
    pub(crate) fn run_from(&self, first: usize, call: &mut Call) -> Result<Option<Paused>, Rejection> {
        for (index, stage) in self.stages.iter().enumerate().skip(first) {
            call.mark_connection();
            match stage.check(call) {
                Ok(Flow::Pass) => {}
                other => {
                    if let Some(paused) = self.settle(index, other, call)? {
                        return Ok(Some(paused));
                    }
                }
            }
        }
        call.mark_connection();
        if self.requires_principal {
            let checked = match call.principal {
                Some(_) => call.check_sessions_tenant(),
                None => Err(call.evidence.no_credential()),
            };
            checked.map_err(|refusal| self.refused_by(self.stages.len().saturating_sub(1), refusal))?;
        }
        Ok(None)
    }

    /// Finishes the stage that waits, and all after it.
    pub(crate) async fn resume(&self, mut paused: Paused, call: &mut Call) -> Result<(), Rejection> {
        loop {
            let Paused { index, wait } = paused;
            let continuation = wait.await;
            // The wait may have been long, and the later stages must judge by the time that it is now.
            call.now = self.clock.now();
            paused = match self.settle(index, continuation(call), call)? {
                Some(paused) => paused,
                None => match self.run_from(index + 1, call)? {
                    Some(paused) => paused,
                    None => return Ok(()),
                },
            };
        }
    }

    /// Acts on the result of the stage at `index`. `None` means that it has passed.
    fn settle(
        &self,
        index: usize,
        result: StageResult,
        call: &mut Call,
    ) -> Result<Option<Paused>, Rejection> {
        match result {
            Ok(Flow::Pass) => Ok(None),
            Ok(Flow::Wait(wait)) => Ok(Some(Paused { index, wait })),
            Ok(Flow::RefuseUnlessPublic(exemption)) => {
                if !self.stages.iter().any(|stage| stage.is_public(&call.parts)) {
                    return Err(self.refused_by(index, exemption.refusal));
                }
                self.settle(index, (exemption.if_public)(call), call)
            }
            Err(rejection) => Err(self.refused_by(index, rejection)),
        }
    }

    /// The response to a refused request.
    pub(crate) fn respond(&self, call: &Call, rejection: Rejection) -> Response {
        let mut response = match &self.responder {
            Some(responder) => respond_with(&**responder, rejection, &call.parts),
            None => rejection.response_to(&call.parts.headers),
        };
        call.response_headers.add_to(&mut response);
        response
    }

    /// Records in a refusal the stage that gave it.
    fn refused_by(&self, index: usize, mut rejection: Rejection) -> Rejection {
        if let Some(stage) = self.stages.get(index) {
            rejection.stage = Some(stage.kind());
        }
        rejection
    }
}

/// The application's response to a refusal. No layer further out replaces it.
pub(crate) fn respond_with(responder: &Responder, rejection: Rejection, request: &Parts) -> Response {
    let mut response = responder(&rejection, request);
    if !response.headers().contains_key(WWW_AUTHENTICATE)
        && let Some(challenge) = rejection.challenge_to_follow()
    {
        response.headers_mut().insert(WWW_AUTHENTICATE, challenge);
    }
    response.extensions_mut().remove::<DefaultResponse>();
    response.extensions_mut().insert(rejection);
    response
}

crate::opaque_debug!(Pipeline);
