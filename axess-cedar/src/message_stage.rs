//! The stage's work on an MCP route, where the body says what is asked.

use std::{sync::Arc, time::Duration};

use axess_core::{
    Reason, Rejection,
    call::Call,
    rejection::with_demand,
    request_body::BodyFault,
    stage::{Flow, StageResult},
};
use http::Method;

use crate::{
    access_request::{AccessRequest, Resource},
    client_input::AsSent,
    mcp::{Arguments, KnownBody, Message, Primitive, check_head, check_mirrors},
    policy_set::PolicySet,
    route::MessageRule,
    stage::{CedarStage, check_credentials, judge_caller, require_caller},
};

/// The caller was judged before its body came, so the body must not take long.
const BODY_TIMEOUT: Duration = Duration::from_secs(30);

impl CedarStage {
    pub(crate) fn check_message(
        &self,
        rule: &Arc<MessageRule>,
        policies: &Arc<PolicySet>,
        call: &mut Call,
    ) -> StageResult {
        // This comes first, so that a stranger cannot make us hold a body.
        require_caller(call).map_err(|refusal| with_demand(refusal, rule.claims.as_ref()))?;
        check_head(&call.parts)?;
        if let Some(KnownBody(body)) = call.parts.extensions.get() {
            return self.judge_body(&body.clone()?, rule, policies, call);
        }
        if call.parts.extensions.get::<AsSent>().is_some() {
            if call.parts.method != Method::POST {
                return self.judge_body(b"", rule, policies, call);
            }
            return Err(Reason::Misconfigured.because("an MCP route needs the body in Envoy's check; set with_request_body, or includeRequestBodyInCheck in Istio"));
        }
        let Some(mut reader) = call.body.reader() else {
            return Err(Reason::Misconfigured
                .because("an MCP route needs axum's body; add the layer with `Router::layer`"));
        };
        let limit = self.state.mcp_message_bytes;
        let reading =
            async move { (tokio::time::timeout(BODY_TIMEOUT, reader.read_to_end(limit)).await, reader) };
        let (stage, rule, mapped_by) = (self.clone(), rule.clone(), policies.clone());
        Flow::after(reading, move |(outcome, reader), call| {
            let body = call.body.put_back(reader);
            match outcome {
                Ok(Ok(())) => {}
                Ok(Err(BodyFault::TooLarge)) => return Err(too_large(limit)),
                Ok(Err(BodyFault::CutOff)) => {
                    return Err(Reason::InvalidRequest.because("the MCP message is cut off"));
                }
                Err(_) => {
                    return Err(Reason::InvalidRequest
                        .because(format!("the MCP message has not arrived whole in {BODY_TIMEOUT:?}")));
                }
            }
            stage.state.with_newest_for(&mapped_by, |policies| stage.judge_body(&body, &rule, policies, call))
        })
    }

    fn judge_body(
        &self,
        body: &[u8],
        rule: &MessageRule,
        policies: &Arc<PolicySet>,
        call: &mut Call,
    ) -> StageResult {
        let message = match (&call.parts.method, body) {
            _ if body.len() > self.state.mcp_message_bytes => {
                return Err(too_large(self.state.mcp_message_bytes));
            }
            (&Method::POST, _) => Message::parse(body)?,
            (_, []) => Message::default(),
            _ => return Err(Reason::InvalidRequest.because("on an MCP route, only POST may have a body")),
        };
        check_mirrors(&call.parts.headers, &message)?;
        let of_tool = match message.asked.as_slice() {
            [(Primitive::Tool, name)] => rule.claims_by_tool.get(name),
            _ => None,
        };
        check_credentials(call, rule.token, of_tool.or(rule.claims.as_ref()))?;
        let mut claim = None;
        if rule.checks_sessions {
            claim = self.state.sessions.check(call)?;
            if message.method.as_deref() == Some("initialize") {
                self.state.sessions.watch_opening(call);
            }
        }
        let deciding = if message.asked.is_empty() {
            judge_caller(policies, call)
        } else {
            self.decide_each(message.asked, message.arguments, policies, call)
        };
        let Some(claim) = claim else { return deciding };
        // A refused request must not take the session from its opener.
        Flow::then(deciding, call, |outcome, _| outcome.and_then(|()| claim.settle()).map(|()| Flow::Pass))
    }

    /// The call keeps the last decision, which is the denial if there is one.
    fn decide_each(
        &self,
        mut asked: Vec<(Primitive, String)>,
        arguments: Option<Arguments>,
        policies: &Arc<PolicySet>,
        call: &mut Call,
    ) -> StageResult {
        let Some((primitive, name)) = asked.pop() else { return Ok(Flow::Pass) };
        let resource = Resource::of_message(primitive.target(&name), arguments);
        let deciding = self.load_and_decide(AccessRequest::for_resource(resource, None), policies, call);
        if asked.is_empty() {
            return deciding;
        }
        let (stage, policies) = (self.clone(), policies.clone());
        Flow::then(deciding, call, move |outcome, call| {
            outcome.and_then(|()| stage.decide_each(asked, None, &policies, call))
        })
    }
}

fn too_large(limit: usize) -> Rejection {
    Reason::MessageTooLarge
        .because(format!("the MCP message is larger than mcp_message_bytes, which is {limit}"))
}
