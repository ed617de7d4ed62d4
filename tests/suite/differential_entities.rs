//! Static and provided entities: with the cache, without it, and by Cedar's own authorizer on all of them.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use axess::{
    BoxError, Limits, async_trait,
    cedar::{Cedar, Entity, EntityProvider, Requirement},
    workload::WorkloadPrincipal,
};
use axum::{Router, routing::get};
use cedar_policy::{Entities, PolicySet, Schema};
use fastrand::Rng;
use serde_json::{Value, json};

use crate::{oracle::*, support::*};

const SCHEMA: &str = "
    entity Node in [Node, Group] { level: Long, next: Node, held: { inner: Node }, peers: Set<Node>, owner: Workload }
        tags Node;
    entity Workload { home?: Node };
    action A0, A1, A2, A3, A4, A5 appliesTo { principal: Workload, resource: Node };";
/// Each has one policy, so that no policy finds an entity only because another has asked for it.
const ACTIONS: usize = 6;
/// The data has most of the nodes below this number, and refers to some more.
const STORED: usize = 12;
const WORKLOADS: [&str; 3] = ["spiffe://d/a", "spiffe://d/b", "spiffe://d/c"];

fn any_node(rng: &mut Rng) -> String {
    rng.usize(..STORED + 1).to_string()
}

/// An expression whose value is a node. `guards` gets the tests that must come before it.
fn any_path(rng: &mut Rng, depth: usize, guards: &mut String) -> String {
    if depth == 0 {
        return match rng.u8(..6) {
            0 => format!("Node::{:?}", any_node(rng)),
            1 => {
                *guards += "principal has home && ";
                "principal.home".into()
            }
            _ => "resource".into(),
        };
    }
    let from = any_path(rng, depth - 1, guards);
    match rng.u8(..8) {
        0 => format!("{from}.held.inner"),
        1 => {
            *guards += &format!(r#"{from}.hasTag("t") && "#);
            format!(r#"{from}.getTag("t")"#)
        }
        2 => {
            *guards += &format!("{from}.owner has home && ");
            format!("{from}.owner.home")
        }
        3 => format!("{{ wrapped: {from} }}.wrapped"),
        4 => format!("(if context has relay then resource else {from})"),
        _ => format!("{from}.next"),
    }
}

fn any_policy(rng: &mut Rng, action: usize) -> String {
    let mut guards = String::new();
    let [one, other] = [rng.usize(..4), rng.usize(..2)].map(|depth| any_path(rng, depth, &mut guards));
    let test = match rng.u8(..10) {
        0 => format!("{one} == {other}"),
        1 => format!("{one} in {other}"),
        2 => format!("{one} is Node in Group::\"top\""),
        3 => format!("{one} in {other}.peers"),
        4 => format!("{one}.peers.contains({other})"),
        5 => format!("{one} has next.next.level"),
        6 => format!("{one}.owner in Group::\"top\""),
        7 => format!("{one}.owner == principal"),
        _ => format!("{one}.level > 0"),
    };
    let scope = format!("(principal, action == Action::\"A{action}\", resource)");
    // The comparison keeps the validator from finding a test that is always false.
    let condition = format!("({guards}{test}) != (context has relay)");
    if rng.bool() {
        format!("permit {scope} when {{ {condition} }};\n")
    } else {
        format!("permit {scope}; forbid {scope} when {{ {condition} }};\n")
    }
}

/// A node's parent has a higher number, so that there is no cycle.
fn any_entry(rng: &mut Rng, number: usize) -> Value {
    let parent = match rng.u8(..4) {
        0 => uid("Group", "middle"),
        _ => uid("Node", &(number + rng.usize(1..4)).to_string()),
    };
    let [next, inner, peer, tag] = [(); 4].map(|()| uid("Node", &any_node(rng)));
    let owner = uid("Workload", pick(rng, &WORKLOADS));
    json!({
        "uid": uid("Node", &number.to_string()),
        "attrs": { "level": rng.i64(0..2), "next": next, "held": { "inner": inner }, "peers": [peer], "owner": owner },
        "tags": if rng.u8(..4) == 0 { json!({}) } else { json!({ "t": tag }) },
        "parents": [parent],
    })
}

/// The same entries for each request that names one of them.
struct Provided(BTreeMap<String, Value>);

#[async_trait]
impl EntityProvider for Provided {
    async fn entities(&self, _: &WorkloadPrincipal, id: &str) -> Result<Vec<Entity>, BoxError> {
        let text = |value: &Value| value.as_str().unwrap().to_owned();
        let entity = |(id, entry): (&String, &Value)| {
            let parent = &entry["parents"][0];
            let mut entity = Entity::new("Node", id).parent(&text(&parent["type"]), &text(&parent["id"]));
            for (name, value) in entry["attrs"].as_object().unwrap() {
                entity = entity.attribute(name, value.clone());
            }
            entry["tags"].get("t").into_iter().fold(entity, |entity, value| entity.tag("t", value.clone()))
        };
        Ok(if self.0.contains_key(id) { self.0.iter().map(entity).collect() } else { Vec::new() })
    }
}

fn app(cedar: Cedar, cache_duration: Duration) -> Router {
    let mut limits = Limits::default();
    limits.cache_duration = cache_duration;
    let (mut cedar, mut router) = (cedar.limits(limits), Router::new());
    for action in 0..ACTIONS {
        let path = format!("/A{action}/{{id}}");
        cedar = cedar.route(
            "GET",
            &path,
            Requirement::new(format!("A{action}"), r#"Node::"{id}""#).must_exist(false),
        );
        router = router.route(&path, get(async || ()));
    }
    router.layer(cedar.build().unwrap().layer())
}

#[tokio::test]
async fn random_references_decide_as_cedar_does_with_all_the_entities() {
    // It tells Cedar's reader which values are references.
    let own_workload = "entity Group in [Group]; entity Workload in [Group] { home?: Node };";
    let schema: Schema = SCHEMA.replace("entity Workload { home?: Node };", own_workload).parse().unwrap();
    let mut outcomes = [0, 0];
    for seed in 0..40 {
        let rng = &mut Rng::with_seed(seed);
        let text: String = (0..ACTIONS).map(|action| any_policy(rng, action)).collect();
        let mut fixed = BTreeMap::from([(
            "middle".to_owned(),
            json!({ "uid": uid("Group", "middle"), "attrs": {}, "parents": [uid("Group", "top")] }),
        )]);
        for id in &WORKLOADS[..2] {
            let (home, group) = (uid("Node", &any_node(rng)), uid("Group", pick(rng, &["middle", "other"])));
            let entry = json!({ "uid": uid("Workload", id), "attrs": { "home": home }, "parents": [group] });
            fixed.insert((*id).to_owned(), entry);
        }
        let mut provided = BTreeMap::new();
        for number in 0..STORED {
            fixed.extend((rng.u8(..8) > 0).then(|| (number.to_string(), any_entry(rng, number))));
            provided.extend((rng.u8(..5) == 0).then(|| (number.to_string(), any_entry(rng, number))));
        }
        let apps = [HOUR, Duration::ZERO].map(|duration| {
            let entities = Value::from_iter(fixed.values().cloned()).to_string();
            let cedar = Cedar::policies(&text).schema(SCHEMA).entities(entities);
            app(cedar.provider("Node", Provided(provided.clone())), duration)
        });
        let [without_provided, with_provided] = [BTreeMap::new(), provided.clone()].map(|mut added| {
            let mut all = fixed.clone();
            all.append(&mut added);
            Entities::from_json_value(all.into_values().collect(), Some(&schema)).unwrap()
        });
        let policies: PolicySet = text.parse().unwrap();

        for _ in 0..100 {
            // Nothing names the highest of these IDs.
            let (action, id) = (format!("A{}", rng.usize(..ACTIONS)), rng.usize(..STORED + 6).to_string());
            let caller = pick(rng, &WORKLOADS);
            let entities = if provided.contains_key(&id) { &with_provided } else { &without_provided };
            let names = [("Workload", caller), ("Action", &action), ("Node", &id)];
            let is_allowed = cedar_allows(&policies, entities, names, json!({}));
            for app in &apps {
                let request = called_by(caller).uri(format!("/{action}/{id}"));
                let (seen, expected) =
                    (send(app, request).await, if is_allowed { "ok" } else { "forbidden" });
                assert_eq!(
                    seen.reason, expected,
                    "seed {seed}: {caller} {action} {id}\n{text}{}",
                    seen.detail
                );
            }
            outcomes[usize::from(is_allowed)] += 1;
        }
    }
    assert!(outcomes.iter().all(|count| *count > 600), "{outcomes:?}");
}

/// A provider whose one row the test changes before each request.
#[derive(Clone, Default)]
struct Row(Arc<Mutex<Vec<Entity>>>);

#[async_trait]
impl EntityProvider for Row {
    async fn entities(&self, _: &WorkloadPrincipal, _: &str) -> Result<Vec<Entity>, BoxError> {
        Ok(self.0.lock().unwrap().clone())
    }
}

/// Only one part differs from the usual row, so that the cache meets many requests that are nearly the same.
fn any_row(rng: &mut Rng, id: &str) -> Vec<Entity> {
    let (doc, other_id) = (Entity::new("Doc", id).attribute("size", 5), pick(rng, &["a", "b", "c"]));
    let (tenant, workload) = (pick(rng, &["acme", "globex"]), pick(rng, &WORKLOADS[..2]));
    match rng.u8(..19) {
        0 => Vec::new(),
        1 | 2 => vec![doc.attribute("size", rng.i64(3..9))],
        3 => vec![doc.attribute("size", pick(rng, &[&json!(null), &json!("5"), &json!(5.5)]).clone())],
        4 => vec![doc.attribute("state", pick(rng, &["draft", "sent"]))],
        5 => vec![doc.tenant(tenant)],
        6 => vec![doc.attribute("tenant", pick(rng, &[None, Some(tenant)]))],
        7 => vec![doc.reference("owner", "Workload", workload)],
        8 => vec![doc.reference("copy_of", "Doc", other_id)],
        9 => vec![doc.tag(pick(rng, &["t", "u"]), rng.i64(0..2))],
        10 => vec![doc.parent("Group", pick(rng, &["staff", "other"]))],
        11 => vec![doc, Entity::new("Workload", workload).parent("Group", "staff")],
        12 => vec![doc, Entity::new("Tenant", tenant).parent("Group", "staff")],
        13 => vec![doc.parent("Folder", "f"), Entity::new("Folder", "f").tenant(tenant)],
        14 => vec![doc.attribute("undeclared", 1)],
        15 | 16 => vec![
            doc,
            Entity::new("Workload", WORKLOADS[0]).attribute("note", pick(rng, &[None, Some("new")])),
        ],
        _ => vec![doc],
    }
}

#[tokio::test]
async fn random_changes_to_provided_entities_decide_alike_with_caches_on_and_off() {
    let schema = "entity Folder in [Tenant]; entity Workload { suspended?: Bool, note?: String };
        entity Doc in [Tenant, Group, Folder] { tenant?: String, size?: Long, state?: String, owner?: Workload, copy_of?: Doc }
            tags Long;
        action Read appliesTo { principal: Workload, resource: Doc };";
    let conditions = [
        "resource has size",
        "resource has size && resource.size < 5",
        "resource has size && 6 == resource.size",
        "resource has size && resource.size * 2 > 11",
        r#"resource has state && resource.state like "d*""#,
        "resource has tenant && resource.tenant == principal.tenant",
        r#"resource in Tenant::"acme""#,
        r#"resource in Group::"staff""#,
        r#"principal in Group::"staff""#,
        "resource has owner.tenant",
        "principal has suspended",
        "resource has copy_of.size",
        "resource has copy_of && resource.copy_of == resource",
        r#"resource.hasTag("t") && resource.getTag("t") == 1"#,
    ];
    let mut reasons = std::collections::BTreeMap::<String, usize>::new();
    for seed in 0..3 * conditions.len() {
        let (rng, row) = (&mut Rng::with_seed(seed as u64), Row::default());
        let mut policies =
            format!("permit (principal, action, resource) when {{ {} }};", conditions[seed / 3]);
        // This one is in another bucket of the index.
        let second = format!(
            r#"(principal in Tenant::"acme", action, resource) when {{ {} }};"#,
            pick(rng, &conditions)
        );
        policies += &[String::new(), format!("permit {second}"), format!("forbid {second}")][seed % 3];
        // Only some sets have it, because it makes the cache tell all workloads apart.
        let suspended = json!({ "uid": uid("Workload", WORKLOADS[0]), "attrs": { "suspended": true } });
        let fixed = Value::from_iter(policies.contains("suspended").then_some(suspended)).to_string();
        let apps = [HOUR, Duration::ZERO].map(|duration| {
            let (mut limits, read) = (Limits::default(), Requirement::new("Read", r#"Doc::"{id}""#));
            limits.cache_duration = duration;
            let (mut cedar, mut router) =
                (Cedar::policies(&policies).schema(schema).entities(&fixed).limits(limits), Router::new());
            for (path, read) in [
                ("/any/{tenant}/{id}", read.clone()),
                ("/named/{tenant}/{id}", read.clone().tenant("{tenant}")),
                ("/stored/{tenant}/{id}", read.tenant("{tenant}").must_exist(true)),
            ] {
                (cedar, router) = (cedar.route("GET", path, read), router.route(path, get(async || ())));
            }
            router.layer(cedar.provider("Doc", row.clone()).build().expect(&policies).layer())
        });
        for _ in 0..300 {
            let (id, caller) = (pick(rng, &["a", "b", "c"]), pick(rng, &WORKLOADS[..2]));
            let (route, tenant) =
                (pick(rng, &["any", "any", "named", "stored"]), pick(rng, &["acme", "globex"]));
            let entities = any_row(rng, id);
            row.0.lock().unwrap().clone_from(&entities);
            let request = || called_by(caller).uri(format!("/{route}/{tenant}/{id}"));
            let (cached, fresh) = (send(&apps[0], request()).await, send(&apps[1], request()).await);
            assert_eq!(
                (&cached.reason, &cached.detail),
                (&fresh.reason, &fresh.detail),
                "seed {seed}: {caller} /{route}/{tenant}/{id}\n{policies}\n{entities:?}"
            );
            *reasons.entry(fresh.reason).or_default() += 1;
        }
    }
    assert!(["ok", "forbidden", "misconfigured"].iter().all(|reason| reasons[*reason] > 500), "{reasons:?}");
}

/// Cedar finds the closure of a few entities in another way than that of many.
#[tokio::test]
async fn a_cycle_among_provided_entities_is_denied_however_long_it_is() {
    let row = Row::default();
    let cedar = Cedar::policies("permit (principal, action, resource);")
        .schema("entity Doc in [Doc]; action Read appliesTo { principal: Workload, resource: Doc };")
        .route("GET", "/", Requirement::new("Read", r#"Doc::"asked""#))
        .provider("Doc", row.clone());
    let app = Router::new().route("/", get(async || ())).layer(cedar.build().unwrap().layer());
    for length in 1..10 {
        let link =
            |at: usize| Entity::new("Doc", at.to_string()).parent("Doc", &((at + 1) % length).to_string());
        *row.0.lock().unwrap() = (0..length).map(link).chain([Entity::new("Doc", "asked")]).collect();
        send(&app, called_by(WORKLOADS[0])).await.says("forbidden", "transitive closure");
    }
    // Cedar would recurse along this chain, with or without a cycle at its end.
    let link = |at: usize| Entity::new("Doc", at.to_string()).parent("Doc", &(at + 1).to_string());
    *row.0.lock().unwrap() = (0..5000).map(link).chain([Entity::new("Doc", "asked")]).collect();
    send(&app, called_by(WORKLOADS[0])).await.says("misconfigured", "more than 256 entities");
}
