//! The stage that finds what a request asks for, and admits it only if the policies permit that.

use std::sync::Arc;

use axess_core::{
    Decision, Reason, Rejection, WorkloadPrincipal,
    call::Call,
    claim_demand::ClaimDemand,
    decision::{Target, Verdict},
    quoting::quote,
    rejection::{with_demand, with_policies},
    request_line::check_method,
    stage::{Flow, Stage, StageKind, StageResult},
    token::TokenDemand,
};
use http::request::Parts;

use crate::{
    access_request::{AccessRequest, Outcome, Resource},
    due_check::require_check,
    engine::no_target,
    entity::Access,
    policy_set::PolicySet,
    route::{Demand, RouteRule, Spellings, WithPrefix, check_method_overrides, check_unread_parameters},
    state::AuthorizerState,
};

#[derive(Clone)]
pub(crate) struct CedarStage {
    pub(crate) state: Arc<AuthorizerState>,
    pub(crate) mapping: Mapping,
}

/// Where the action and the resource come from.
#[derive(Clone)]
pub(crate) enum Mapping {
    /// The route table, or else the application's function. A request that neither maps is denied.
    RouteTable,
    /// The one rule of a route's own layer.
    Rule(Arc<RouteRule>),
    /// The one rule of a whole stack around a fallback or a nested service.
    ServiceRule(Arc<RouteRule>),
    /// A handler's own check.
    Access(Box<Access>),
}

impl Stage for CedarStage {
    fn kind(&self) -> StageKind {
        StageKind::Cedar
    }

    fn check(&self, call: &mut Call) -> StageResult {
        check_method(&call.parts.method)?;
        match &self.mapping {
            Mapping::RouteTable => call.evidence.progress.enter_cedar()?,
            Mapping::Rule(_) | Mapping::ServiceRule(_) => call.evidence.progress.enter_route_check()?,
            // A handler works on a copy of the request, and no layer follows it. So progress plays no part.
            Mapping::Access(_) => {}
        }
        self.state.with_newest(|newest| {
            if newest.is_as_at_start {
                self.check_with(newest, call)
            } else {
                self.check_after_change(newest, call)
            }
        })
    }

    fn is_public(&self, request: &Parts) -> bool {
        let is_public = |rule: &RouteRule| matches!(rule.demand, Demand::Nothing);
        match &self.mapping {
            Mapping::RouteTable => {
                let find = |newest: &Arc<PolicySet>| {
                    let policies = newest.earlier_match(request).unwrap_or(newest);
                    Ok(policies.table().find(request)?.is_some_and(is_public))
                };
                self.state.with_newest(find).unwrap_or(false)
            }
            Mapping::Rule(rule) | Mapping::ServiceRule(rule) => is_public(rule),
            Mapping::Access(_) => false,
        }
    }
}

impl CedarStage {
    pub(crate) fn check_with(&self, policies: &Arc<PolicySet>, call: &mut Call) -> StageResult {
        match &self.mapping {
            Mapping::RouteTable => match policies.table().find(&call.parts)? {
                Some(rule) => self.check_rule(rule, policies, call),
                None => self.check_by_function(policies, call),
            },
            Mapping::Rule(rule) => self.check_rule(rule, policies, call),
            Mapping::ServiceRule(rule) => {
                // Such a service reads the method itself, or passes the request on.
                check_method_overrides(&call.parts)?;
                // Without its prefix, the path would miss a `forbid` on it, or fit another route's `permit`.
                call.parts.extensions.insert(WithPrefix);
                self.check_rule(rule, policies, call)
            }
            Mapping::Access(access) => {
                require_caller(call)?;
                let spellings = Spellings::of_route(&mut call.parts)?;
                let resource = Resource::of_access(Access::clone(access));
                self.load_and_decide(AccessRequest::for_resource(resource, spellings), policies, call)
            }
        }
    }

    fn check_rule(&self, rule: &RouteRule, policies: &Arc<PolicySet>, call: &mut Call) -> StageResult {
        let template = match &rule.demand {
            Demand::Nothing | Demand::Caller | Demand::Message(_) => None,
            Demand::Permit(template) => Some(template),
        };
        // Reading the parameters checks them too.
        if template.is_none_or(|template| template.fixed().is_some()) {
            check_unread_parameters(call)?;
        }
        if matches!(rule.demand, Demand::Nothing) {
            return Ok(Flow::Pass);
        }
        if let Demand::Message(rule) = &rule.demand {
            return self.check_message(rule, policies, call);
        }
        check_credentials(call, rule.token, rule.claims.as_ref())?;
        if rule.is_checked_in_handler {
            require_check(call);
        }
        let Some(template) = template else { return judge_caller(policies, call) };
        let request = match template.fixed() {
            Some(target) => {
                AccessRequest::for_resource(Resource::of_route(target.clone(), rule.must_exist), None)
            }
            None => AccessRequest::for_each_spelling(Spellings::of_route(&mut call.parts)?, |params| {
                Ok(Resource::of_route(template.fill(params)?, rule.must_exist))
            })?,
        };
        self.load_and_decide(request, policies, call)
    }

    fn check_by_function(&self, policies: &Arc<PolicySet>, call: &mut Call) -> StageResult {
        require_caller(call)?;
        let request = AccessRequest::for_each_spelling(Spellings::of_route(&mut call.parts)?, |params| {
            policies.table().ask_function(&call.parts, params).map(Resource::of_access)
        })?;
        self.load_and_decide(request, policies, call)
    }

    pub(crate) fn load_and_decide(
        &self,
        mut request: AccessRequest,
        policies: &Arc<PolicySet>,
        call: &mut Call,
    ) -> StageResult {
        if !request.needs_provider(&self.state) {
            return decide(policies, request, call);
        }
        let (caller, user) = (require_caller(call)?.clone(), call.user().cloned());
        let (state, mapped_by) = (self.state.clone(), policies.clone());
        let loading = async move {
            request.load(&state, &caller, user.as_ref()).await?;
            Ok::<_, Rejection>((state, request))
        };
        Flow::after(loading, move |loaded, call| {
            let (state, request) = loaded?;
            state.with_newest_for(&mapped_by, |policies| decide(policies, request, call))
        })
    }
}

/// Nothing about the resource is known yet, so a refusal reveals nothing about it.
pub(crate) fn check_credentials(
    call: &Call,
    token: TokenDemand,
    claims: Option<&Arc<ClaimDemand>>,
) -> Result<(), Rejection> {
    let check = || {
        require_caller(call)?;
        call.evidence.check_token_demand(token)?;
        claims.map_or(Ok(()), |claims| call.evidence.check_claim_demand(claims, call.now))
    };
    check().map_err(|refusal| with_demand(refusal, claims))
}

pub(crate) fn require_caller(call: &Call) -> Result<&WorkloadPrincipal, Rejection> {
    if let Some(principal) = &call.principal {
        call.check_sessions_tenant()?;
        return Ok(principal);
    }
    if call.evidence.progress.has_sought_credential() {
        return Err(call.evidence.no_credential());
    }
    Err(Reason::Misconfigured.because(
        "Cedar has no caller to decide on; add an mTLS or token layer outside it, that is, later in the code",
    ))
}

fn decide(policies: &PolicySet, mut request: AccessRequest, call: &mut Call) -> StageResult {
    let enforced = request.decide(&policies.engine, call, None)?;
    // The dry run decides nothing, so its failure is ignored too.
    if let Some(dry_run) = policies.with_dry_run(|engine| request.decide(engine, call, None).ok())
        && dry_run.decision.is_allowed() != enforced.decision.is_allowed()
    {
        call.dry_run = Some(dry_run.decision);
    }
    let result = if enforced.decision.is_allowed() { Ok(Flow::Pass) } else { Err(explain_denial(&enforced)) };
    call.decision = Some(enforced.decision);
    result
}

/// For a route that needs only a caller. It leaves a decision in the call only if a `forbid` refuses that caller.
pub(crate) fn judge_caller(policies: &PolicySet, call: &mut Call) -> StageResult {
    let denial = policies.engine.denial_of_caller(call)?;
    // The dry run decides nothing, so its failure is ignored too.
    let differing = policies.with_dry_run(|engine| {
        let dry_run = engine.denial_of_caller(call).ok()?;
        (dry_run.is_some() != denial.is_some()).then(|| (dry_run, engine.digest().into()))
    });
    if let Some((dry_run, digest)) = differing {
        let verdict =
            dry_run.unwrap_or_else(|| Arc::new(Verdict { allowed: true, digest, ..Verdict::default() }));
        call.dry_run = Some(verdict.into_decision(Arc::new(no_target())));
    }
    let Some(verdict) = denial else { return Ok(Flow::Pass) };
    let decision = call.decision.insert(verdict.into_decision(Arc::new(no_target())));
    Err(forbidden(decision, "every action to this caller"))
}

fn explain_denial(outcome: &Outcome) -> Rejection {
    let Outcome { decision, denied_spelling } = outcome;
    let Target { action, resource_type, resource_id, .. } = Target::of(decision);
    let mut what = format!("{action} on {resource_type}::{}", quote(resource_id));
    if let Some(path) = denied_spelling {
        what = format!("{what} (a handler may read the path as {})", quote(path));
    }
    forbidden(decision, &what)
}

fn forbidden(decision: &Decision, what: &str) -> Rejection {
    let refusal = Reason::Forbidden.because(match (decision.policies(), decision.errors()) {
        ([], []) => format!("no policy permits {what}"),
        (policies, []) => format!("{} forbids {what}", policies.join(", ")),
        (_, errors) => format!("{what} is denied, after errors: {}", errors.join("; ")),
    });
    with_policies(refusal, Verdict::of(decision).forbids.clone())
}
