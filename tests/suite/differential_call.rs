//! The user's entity and the client's input: with the cache, without it, and by Cedar's own authorizer.

use std::{net::SocketAddr, time::Duration};

use axess::{
    Axess, BoxError, Limits, async_trait,
    cedar::{Cedar, Entity, EntityProvider, Requirement},
    trust::Trust,
    workload::{User, WorkloadPrincipal},
};
use axess_testkit::Ca;
use axum::{Router, extract::ConnectInfo, routing::get};
use cedar_policy::{Entities, PolicySet};
use fastrand::Rng;
use serde_json::{Value, json};

use crate::{oracle::*, support::*};

const SCHEMA: &str = r#"
    entity User { boss?: User };
    entity Doc { owner: User, readers: Set<Group> };
    type RequestQuery = { limit?: Long, q?: String };
    type RequestHeaders = { "x-a"?: String };
    action Read appliesTo { principal: Workload, resource: [Doc, User, Group] };
    action Other appliesTo { principal: Workload, resource: Doc };"#;
/// It is never asked. With it, every set reads the entity, so that a user's groups are parents.
const READER: &str = r#"permit (principal, action == Action::"Other", resource) when { context has user && context.user.entity == resource.owner };"#;
const CONDITIONS: [&str; 17] = [
    r#"context has user && context.user.entity == User::"ann""#,
    r#"context has user && context.user.entity in Group::"top""#,
    r#"context has user && context.user.entity in Group::"acme/a""#,
    "context has user && context.user.entity in resource",
    "context has user && resource is User && context.user.entity == resource",
    "context has user && resource is Doc && context.user.entity in resource.readers",
    r#"context has user.entity.boss && context.user.entity.boss in Group::"top""#,
    r#"resource is Doc && resource.owner in Group::"b""#,
    r#"resource in Group::"b""#,
    r#"context has user.tenant && context.user.tenant == "acme""#,
    "context has request.home_tenant",
    r#"principal.tenant == "acme""#,
    r#"context has request.source_ip && context.request.source_ip.isInRange(ip("10.0.0.0/8"))"#,
    r#"context.request.host == "a""#,
    "context.request.query has limit && context.request.query.limit < 2",
    r#"context.request.query has q && context.request.query.q == "1""#,
    r#"context.request.headers has "x-a" && context.request.headers["x-a"] == "1""#,
];

/// Each document is owned by the user of its name, and read by the group `b`.
struct Documents;

#[async_trait]
impl EntityProvider for Documents {
    async fn entities(&self, _: &WorkloadPrincipal, id: &str) -> Result<Vec<Entity>, BoxError> {
        Ok(vec![
            Entity::new("Doc", id)
                .reference("owner", "User", id)
                .attribute("readers", json!([uid("Group", "b")])),
        ])
    }
}

fn entity(kind: &str, id: &str, attributes: Value, groups: &[String]) -> Value {
    let parents: Vec<_> = groups.iter().map(|group| uid("Group", group)).collect();
    json!({ "uid": uid(kind, id), "attrs": attributes, "parents": parents })
}

fn reference(kind: &str, id: &str) -> Value {
    json!({ "__entity": uid(kind, id) })
}

fn static_entities() -> Vec<Value> {
    vec![
        entity("Group", "a", json!({}), &["top".into()]),
        entity("User", "bob", json!({ "boss": reference("User", "di") }), &[]),
        entity("User", "di", json!({}), &["a".into()]),
    ]
}

fn app(ca: &Ca, policies: &str, cache_duration: Duration) -> Router {
    let mut limits = Limits::default();
    limits.cache_duration = cache_duration;
    let trust = Trust::builder().limits(limits).store(ca.store().tenants(templates())).build().unwrap();
    let cedar = Cedar::policies(policies).schema(SCHEMA).entities(json!(static_entities()).to_string());
    let (mut cedar, mut router) = (cedar.provider("Doc", Documents), Router::new());
    for kind in ["Doc", "User", "Group"] {
        let path = format!("/{kind}/{{id}}");
        cedar = cedar.route("GET", &path, Requirement::new("Read", format!(r#"{kind}::"{{id}}""#)));
        router = router.route(&path, get(async || ()));
    }
    let stack = Axess::builder(&trust).session_cross_tenant_workload(ca.id("/*").parse().unwrap());
    router.layer(stack.cedar(cedar).build().expect(policies).layer())
}

#[tokio::test]
async fn random_calls_decide_as_cedar_does_with_caches_on_and_off() {
    let (ca, mut outcomes) = (Ca::new(DOMAIN), [0, 0]);
    let callers = [("acme", ca.svid(BILLING)), ("globex", ca.svid(LEDGER))];
    for seed in 0..2 * CONDITIONS.len() {
        let rng = &mut Rng::with_seed(seed as u64);
        let mut policies = format!(
            r#"{READER} permit (principal, action == Action::"Read", resource) when {{ {} }};"#,
            CONDITIONS[seed / 2]
        );
        if seed % 2 == 1 {
            policies += &format!(
                r#"forbid (principal, action == Action::"Read", resource) when {{ {} }};"#,
                pick(rng, &CONDITIONS)
            );
        }
        let (apps, plain) = (
            [HOUR, Duration::ZERO].map(|duration| app(&ca, &policies, duration)),
            policies.parse::<PolicySet>().unwrap(),
        );
        for _ in 0..120 {
            let (kind, id) = pick(
                rng,
                &[
                    ("Doc", "ann"),
                    ("Doc", "cy"),
                    ("User", "cy"),
                    ("User", "ed"),
                    ("Group", "c"),
                    ("Group", "d"),
                ],
            );
            let (query, in_query) = pick(
                rng,
                &[
                    ("", "{}"),
                    ("limit=1", r#"{"limit":1}"#),
                    ("limit=2", r#"{"limit":2}"#),
                    ("q=1", r#"{"q":"1"}"#),
                ],
            );
            let (ip, host, header) = (
                pick(rng, &["10.0.0.1", "11.0.0.1", "::a00:1"]),
                pick(rng, &["a", "b"]),
                pick(rng, &["1", "2"]),
            );
            let (home, svid) = &callers[rng.usize(..2)];
            let mut user =
                User::new(pick(rng, &["ann", "bob", "cy", "ed"])).group(pick(rng, &["a", "b", "c"]));
            user.tenant = pick(rng, &[None, None, Some("acme"), Some("globex")]).map(str::to_owned);
            let tenant = user.tenant.as_deref().unwrap_or(home);

            let mut context = json!({
                "user": { "entity": reference("User", &user.id), "tenant": user.tenant },
                "request": {
                    "source_ip": { "__extn": { "fn": "ip", "arg": ip } },
                    "host": host,
                    "query": in_query.parse::<Value>().unwrap(),
                    "headers": { "x-a": header },
                    "home_tenant": (tenant != *home).then_some(home),
                },
            });
            for record in ["user", "request"] {
                context[record].as_object_mut().unwrap().retain(|_, value| !value.is_null());
            }
            let mut all = static_entities();
            let stored = all.extract_if(.., |entry| entry["uid"] == uid("User", &user.id)).next();
            let group =
                user.tenant.iter().fold(user.groups[0].clone(), |name, tenant| format!("{tenant}/{name}"));
            all.push(entity(
                "User",
                &user.id,
                stored.map_or(json!({}), |entry| entry["attrs"].clone()),
                &[group],
            ));
            all.push(entity("Workload", "w", json!({ "tenant": tenant }), &[]));
            all.push(entity(
                "Doc",
                id,
                json!({ "owner": reference("User", id), "readers": [reference("Group", "b")] }),
                &[],
            ));
            let entities = Entities::from_json_value(json!(all), None).unwrap();
            let is_allowed = cedar_allows(
                &plain,
                &entities,
                [("Workload", "w"), ("Action", "Read"), (kind, id)],
                context.clone(),
            );

            for app in &apps {
                let request = svid
                    .request("GET", &format!("/{kind}/{id}?{query}"))
                    .header("host", host)
                    .header("x-a", header);
                let request = request
                    .extension(user.clone())
                    .extension(ConnectInfo(SocketAddr::new(ip.parse().unwrap(), 1)));
                let (seen, expected) =
                    (send(app, request).await, if is_allowed { "ok" } else { "forbidden" });
                assert_eq!(
                    seen.reason, expected,
                    "seed {seed}: {kind} {id} {user:?}\n{policies}\n{context}\n{}",
                    seen.detail
                );
            }
            outcomes[usize::from(is_allowed)] += 1;
        }
    }
    assert!(outcomes.iter().all(|count| *count > 500), "{outcomes:?}");
}
