//! Has Cedar judge a counterexample's credentials, by the very tests that the solver was told.
//!
//! A test case takes its credentials as verified, so replaying it would admit a token of any issuer.

use axess::{AuditEvent, Rejection, workload::WorkloadPrincipal};
use axess_core::{call::Call, json::without_nulls};
use cedar_policy::{Context, Entities, EntityUid, EvalResult, Expression, Request, eval_expression};
use serde_json::{Value, json};

use super::{callers::Callers, formula::CALLER_ID};

/// [`Callers::conditions`] and the two about a token's subject, parsed.
pub(super) struct Conditions(Vec<(Expression, Rejection)>);

/// A caller and its credentials, as a request for Cedar.
pub(super) struct Presented {
    request: Request,
    entities: Entities,
}

impl Conditions {
    /// `None` means that Cedar cannot parse one of them.
    pub(super) fn of(callers: Callers<'_>) -> Option<Self> {
        let parse = |(test, refusal): (String, _)| Some((test.parse().ok()?, refusal));
        let conditions = callers
            .conditions()
            .into_iter()
            .chain([callers.subject_condition(), callers.delegation_condition()]);
        conditions.map(parse).collect::<Option<_>>().map(Self)
    }

    /// Why the config would refuse these credentials.
    pub(super) fn refusal(&self, presented: &Presented) -> Option<&Rejection> {
        self.0.iter().find(|(test, _)| !presented.meets(test)).map(|(_, refusal)| refusal)
    }
}

impl Presented {
    /// The event's caller, with as much of the context as the conditions read.
    pub(super) fn in_event(event: &AuditEvent<'_>) -> Option<Self> {
        let caller = event.principal()?;
        let token = event.token().map(|token| {
            json!({
                "issuer": token.issuer,
                "subject": token.subject,
                "actor": token.actor,
                "bound": token.bound,
                "certificate_bound": token.certificate_bound,
                "dpop_bound": token.dpop_bound,
            })
        });
        let members = [
            ("spiffe_id", caller.workload_id.as_spiffe_id().map(|id| json!(id.as_str()))),
            ("relay", event.relay().map(|id| json!(id.as_str()))),
            ("certificate", event.certificate().map(|_| json!({}))),
            ("token", token.map(without_nulls)),
            ("request", Some(without_nulls(json!({ "home_tenant": Call::of(event).evidence.home_tenant })))),
        ];
        Self::new(caller, members.into_iter().filter_map(|(name, value)| Some((name, value?))).collect())
    }

    /// `context` is in Cedar's JSON. This adds the ghost that holds the caller's ID.
    pub(super) fn new(caller: &WorkloadPrincipal, mut context: Value) -> Option<Self> {
        let id = caller.workload_id.as_str();
        context.as_object_mut()?.insert(CALLER_ID.into(), id.into());
        let uid = |entity_type: &str, id: &str| json!({ "type": entity_type, "id": id });
        let entity = json!({
            "uid": uid("Workload", id),
            "attrs": {
                "tenant": caller.tenant_id,
                "service": caller.service_name,
                "trust_domain": caller.trust_domain.as_str(),
                "issuer": caller.issuer.as_str(),
            },
            "parents": [uid("Tenant", &caller.tenant_id), uid("TrustDomain", caller.trust_domain.as_str())],
        });
        let principal = EntityUid::from_json(uid("Workload", id)).ok()?;
        let context = Context::from_json_value(context, None).ok()?;
        Some(Self {
            // No fact about callers reads the action or the resource.
            request: Request::new(principal.clone(), principal.clone(), principal, context, None).ok()?,
            entities: Entities::from_json_value(json!([entity]), None).ok()?,
        })
    }

    /// A test that fails to evaluate is not met.
    pub(super) fn meets(&self, test: &Expression) -> bool {
        matches!(eval_expression(&self.request, &self.entities, test), Ok(EvalResult::Bool(true)))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use crate::proof::side::Side;

    const TRUST: &str = "[[trust]]\ndomain = 'd'\n";
    const ISSUER: &str = "[[issuer]]\nurl = 'https://as'\naudience = 'api'\n";
    const CEDAR: &str = r#"
        [cedar]
        policies = "main.cedar"
        route = [{ method = "GET", path = "/", authenticated = true }]"#;

    /// Replays each case, whose caller is `spiffe://d/web` unless it has another. An empty text expects no refusal.
    async fn assert_refusals(config: &str, cases: &[(Value, &str)]) {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("main.cedar"), "").unwrap();
        std::fs::write(folder.path().join("axess.toml"), format!("{config}{CEDAR}")).unwrap();
        let side = Side::load(&folder.path().join("axess.toml")).await.unwrap();
        for (members, expected) in cases {
            let mut case = json!({ "request": "GET /", "caller": "spiffe://d/web" });
            case.as_object_mut().unwrap().extend(members.as_object().unwrap().clone());
            let refusal = side.replay(&case).await.unwrap().rejection;
            assert_eq!(refusal.as_ref().map_or("", |refusal| refusal.detail()), *expected, "{case}");
        }
    }

    #[tokio::test]
    async fn a_refusal_names_the_condition_that_the_credentials_fail() {
        let bound = json!({ "issuer": "https://as", "certificate_bound": true });
        let config = format!(
            "relays = ['spiffe://d/edge']\n{TRUST}{ISSUER}require_binding = true\ntenant = 'default'\n"
        );
        let cases = [
            (json!({ "relay": "spiffe://d/edge" }), ""),
            (json!({ "relay": "spiffe://d/other" }), "its relay may not speak for it, or is banned"),
            (json!({ "caller": "registered:old", "tenant": "a" }), "its certificate is not registered"),
            (json!({ "via": "jwt_svid" }), "its token's issuer is not accepted"),
            (json!({ "via": "token", "token": bound }), "its token's issuer is not accepted"),
            (json!({ "token": { "issuer": "https://as" } }), "its token is not bound"),
            (json!({ "token": bound }), ""),
            (
                json!({ "token": { "issuer": "https://as", "bound": true, "actor": "a", "subject": "spiffe://d/b" } }),
                "its token's subject is banned, or its issuer may not name it",
            ),
            (
                json!({ "caller": "https://as#job", "tenant": "a", "token": bound }),
                "it has no certificate for its token",
            ),
        ];
        assert_refusals(&config, &cases).await;
    }

    #[tokio::test]
    async fn a_stack_without_tokens_ignores_one_beside_a_certificate() {
        let token = json!({ "issuer": "https://as" });
        let refused = "its token's issuer is not accepted";
        assert_refusals(
            TRUST,
            &[(json!({ "token": token }), ""), (json!({ "via": "token", "token": token }), refused)],
        )
        .await;
    }

    #[tokio::test]
    async fn a_terminator_without_thumbprints_admits_no_binding_and_no_registered_certificate() {
        let registered =
            format!("[[registered_certificate]]\nname = 'old'\nfingerprint = '{}'\n", "ab".repeat(32));
        let config =
            format!("{TRUST}{ISSUER}{registered}[terminator]\nkind = 'linkerd'\nunix_socket = true\n");
        let cases = [
            (json!({ "token": { "issuer": "https://as" } }), ""),
            (
                json!({ "token": { "issuer": "https://as", "bound": true } }),
                "it has no certificate for its token",
            ),
            (json!({ "caller": "registered:old", "tenant": "a" }), "its certificate is not registered"),
        ];
        assert_refusals(&config, &cases).await;
    }

    #[tokio::test]
    async fn a_relay_must_be_in_a_trusted_domain() {
        let case = (json!({ "relay": "spiffe://e/edge" }), "its relay may not speak for it, or is banned");
        assert_refusals(&format!("relays = ['spiffe://e/edge']\n{TRUST}"), &[case]).await;
    }

    #[tokio::test]
    async fn a_token_cannot_name_another_workload_than_the_certificate() {
        let naming = |subject| json!({ "token": { "issuer": "https://as", "subject": subject } });
        let cases = [
            (naming("spiffe://d/web"), ""),
            (naming("ann"), ""),
            (naming("spiffe://d/admin"), "its token names another workload"),
        ];
        assert_refusals(&format!("{TRUST}{ISSUER}"), &cases).await;
    }
}
