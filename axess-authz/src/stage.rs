//! The two stages that the server adds to the layer.
//!
//! The first refuses what the application could misread whoever sends it, and lists the request's other
//! [readings](crate::readings). The second comes after Cedar's stage, and puts each of those to it.

use std::sync::Arc;

use axess_cedar::{client_input::AsSent, route::OverridesAreJudged};
use axess_core::{
    Decision, Guard, Reason, Rejection,
    call::Call,
    pipeline::{Pipeline, StreamEnding},
    quoting::quote,
    stage::{Flow, Stage, StageKind, StageResult},
};
use http::{Request, Uri, request::Parts};

use crate::{
    headers::check_spellings,
    live_routes::LiveRoutes,
    original::Unreadable,
    principal::SourcePrincipal,
    readings::{Reading, other_readings},
    routes::RouteIndex,
};

/// No policy or entity names a resource that ends in this.
const UNKNOWN_SUFFIX: &[u8] = b"~axess";

struct RequestStage {
    /// Without a route table, every reading has the same answer.
    routes: Option<LiveRoutes>,
}

struct ReadingsStage {
    /// Cedar's stage alone.
    cedar: Arc<Pipeline>,
}

/// From the first stage to the second.
#[derive(Clone)]
struct OtherReadings(Vec<Reading>);

/// `layer` with the server's stages.
pub fn with_server_stages(layer: &Guard, routes: &LiveRoutes) -> Guard {
    let mut pipeline = Pipeline::of(layer).clone();
    let cedar = pipeline.only(StageKind::Cedar).filter(|_| pipeline.applies_route_table);
    pipeline.set_stage(Arc::new(RequestStage { routes: cedar.is_some().then(|| routes.clone()) }));
    if let Some(cedar) = cedar {
        pipeline.set_stage(Arc::new(ReadingsStage { cedar: Arc::new(cedar) }));
    }
    // The application's response never passes here.
    pipeline.ends_streams = StreamEnding::Never;
    pipeline.into_guard()
}

impl Stage for RequestStage {
    fn kind(&self) -> StageKind {
        StageKind::Request
    }

    fn check(&self, call: &mut Call) -> StageResult {
        let request = &mut call.parts;
        if let Some(Unreadable(refusal)) = request.extensions.get() {
            return Err(refusal.clone());
        }
        check_spellings(&request.headers)?;
        if let Some(principal) = request.extensions.get::<SourcePrincipal>() {
            principal.check(call.evidence.peer.as_deref())?;
        }
        let Some(routes) = &self.routes else { return Ok(Flow::Pass) };
        let readings =
            routes.with_index_of(request, |index, of_ceilings| readings_of(request, index, of_ceilings));
        let readings = readings
            .ok_or_else(|| Reason::Misconfigured.because("the request has not been matched to a route"))?;
        let readings = readings?;
        if !readings.is_empty() {
            request.extensions.insert(OtherReadings(readings));
        }
        request.extensions.insert(OverridesAreJudged);
        Ok(Flow::Pass)
    }
}

impl Stage for ReadingsStage {
    fn kind(&self) -> StageKind {
        StageKind::Readings
    }

    fn check(&self, call: &mut Call) -> StageResult {
        let Some(OtherReadings(readings)) = call.parts.extensions.remove() else { return Ok(Flow::Pass) };
        let (cedar, as_sent) = (self.cedar.clone(), with_caller_of(call));
        let judging = async move {
            let mut dry_run = None;
            for reading in readings {
                let mut call = reading.to_call(&as_sent);
                match cedar.check(&mut call).await {
                    Err(refusal) if reading.counts(&refusal, &call, &cedar, &as_sent).await => {
                        return Err((reading, refusal));
                    }
                    Ok(()) if !reading.is_shortened_name => dry_run = dry_run.or(call.dry_run),
                    Ok(()) | Err(_) => {}
                }
            }
            Ok(dry_run)
        };
        Flow::after(judging, |outcome, call| match outcome {
            Ok(dry_run) => {
                call.dry_run = call.dry_run.take().or(dry_run);
                Ok(Flow::Pass)
            }
            // That is a fault of ours, and no answer.
            Err((_, refusal)) if refusal.reason().status().is_server_error() => Err(refusal),
            Err((Reading { method, matched, cause, .. }, refusal)) => {
                let (route, detail, advice) = (matched.pattern, refusal.detail(), cause.advice());
                let why = format!(
                    "a server that {cause} gives it to the route {method} {route}, which refuses it ({detail}){advice}"
                );
                Err(ambiguous(&call.parts, why))
            }
        })
    }
}

impl Reading {
    fn to_call(&self, as_sent: &Call) -> Call {
        let mut call = with_caller_of(as_sent);
        call.parts.method = self.method.clone();
        if self.is_grpc {
            // The table finds a gRPC method by the path. It finds none for `/`, and then refuses.
            call.parts.uri = Uri::try_from(&*self.matched.pattern).unwrap_or_default();
        } else {
            call.parts.extensions.insert(self.matched.clone());
        }
        call
    }

    /// Whether its refusal is that of the request.
    ///
    /// Most names with a dot are whole names. A permit for `ann@example.com` is none for `ann@example`, and needs none.
    /// So the refusal of a shortened name counts only if the policies single it out: they permit it with any suffix,
    /// or a `forbid` applies to it and not with any suffix.
    async fn counts(&self, refusal: &Rejection, refused: &Call, cedar: &Pipeline, as_sent: &Call) -> bool {
        if !self.is_shortened_name {
            return true;
        }
        // The rest of a name such as `..data` or `.env` is none.
        if refusal.reason() == Reason::InvalidRequest {
            return false;
        }
        let mut with_any_suffix = self.clone();
        if let Some((_, name)) = with_any_suffix.matched.params.last_mut() {
            name.extend(UNKNOWN_SUFFIX);
        }
        let mut probe = with_any_suffix.to_call(as_sent);
        let is_forbidden =
            cedar.check(&mut probe).await.is_err_and(|refusal| refusal.reason() == Reason::Forbidden);
        // A denial's policies are the `forbid`s that apply.
        let [own, of_probe] =
            [refused, &probe].map(|call| call.decision.as_ref().map(Decision::policies).unwrap_or_default());
        !is_forbidden || own.iter().any(|forbid| !of_probe.contains(forbid))
    }
}

/// The request's other readings. A ceiling's policies can judge only a reading that still has its route.
fn readings_of(
    request: &Parts,
    index: &RouteIndex,
    of_ceilings: &[RouteIndex],
) -> Result<Vec<Reading>, Rejection> {
    let read = |index| other_readings(index, request).map_err(|ambiguity| ambiguous(request, ambiguity));
    let readings = read(index)?;
    let is_kept =
        |old: &Reading| readings.iter().any(|new| (&new.method, &new.matched) == (&old.method, &old.matched));
    for earlier in of_ceilings {
        if let Some(Reading { matched, .. }) = read(earlier)?.iter().find(|old| !is_kept(old)) {
            let why =
                format!("the route {} has changed together with a key that needs a restart", matched.pattern);
            return Err(ambiguous(request, why));
        }
    }
    Ok(readings)
}

/// A call of the same caller that Cedar's stage has not seen. It has no match and no path.
fn with_caller_of(call: &Call) -> Call {
    let (mut parts, ()) = Request::new(()).into_parts();
    (parts.headers, parts.extensions) = (call.parts.headers.clone(), call.parts.extensions.clone());
    parts.extensions.insert(AsSent::of(&call.parts));
    parts.extensions.remove::<axess_core::route::TableMatch>();
    let mut copy = Call::new(parts, call.now);
    (copy.principal, copy.evidence) = (call.principal.clone(), call.evidence.clone());
    copy.evidence.progress.return_to_cedar();
    copy
}

fn ambiguous(request: &Parts, why: impl std::fmt::Display) -> Rejection {
    Reason::InvalidRequest
        .because(format!("the request for {} can be read in two ways: {why}", quote(request.uri.path())))
}
