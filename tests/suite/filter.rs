//! `Authorizer::filter`.

use axess::{
    BoxError, Reason, async_trait,
    cedar::{Access, Authorizer, Caller, Cedar, Entity, EntityProvider, Requirement},
    workload::WorkloadPrincipal,
};
use axum::{Router, routing::get};
use http::request::Builder;
use serde_json::json;

use crate::support::{audit::*, log::Log, *};

const SCHEMA: &str = "entity Invoice, Note in [Tenant] { tenant: String, amount: Long };
    action Read, Pay appliesTo { principal: Workload, resource: [Invoice, Note] };";
const POLICIES: &str = r#"
    @id("own") permit (principal, action == Action::"Read", resource) when { resource.tenant == principal.tenant };
    @id("payers") permit (principal in Group::"payers", action, resource is Invoice);
    @id("large") forbid (principal, action in [Action::"Read", Action::"Pay"], resource) when { resource.amount * 2 > 200 };
    @id("private") forbid (principal, action, resource is Note) when { context.request.path == "/private" };"#;

fn cedar() -> Cedar {
    Cedar::policies(POLICIES).schema(SCHEMA).route("GET", "/{*path}", Requirement::public())
}

fn invoice(amount: &i64) -> Access {
    Access::new(
        "Read",
        Entity::new("Invoice", amount.to_string()).tenant("acme").attribute("amount", *amount),
    )
}

/// The caller that a handler gets for this request.
async fn caller_of(guard: axess::Guard, request: Builder) -> Caller {
    let (sender, callers) = std::sync::mpsc::channel();
    let keep = async move |caller: Caller| sender.send(caller).unwrap();
    send(&Router::new().route("/{*path}", get(keep)).layer(guard), request).await.is("ok");
    callers.try_recv().unwrap()
}

async fn billing_under(w: &World, cedar: Cedar) -> (Authorizer, Caller, Records) {
    let axess = w.stack().cedar(cedar).build().unwrap();
    let (guard, records) = Records::of(axess.layer());
    let caller = caller_of(guard, w.billing.request("GET", "/list")).await;
    records.take::<1>();
    (axess.authorizer().unwrap().clone(), caller, records)
}

#[tokio::test]
async fn it_keeps_the_permitted_rows_in_order_and_gives_one_event() {
    let w = World::new();
    let (authorizer, caller, records) = billing_under(&w, cedar()).await;
    let kept = authorizer.filter(&caller, (0..300).rev().collect(), invoice).await.unwrap();
    assert_eq!(kept, (0..=100).rev().collect::<Vec<_>>());
    let summary = json!({
        "kind": "filter", "outcome": "allowed", "action": "Read", "rows": 300, "rows_allowed": 101,
        "policies": ["large", "own"], "digest": authorizer.digest(), "detail": null, "dry_run_rows": null,
    });
    assert_has(&records.take::<1>()[0], summary);
}

#[tokio::test]
async fn hidden_rows_are_no_warning_but_a_failing_policy_and_a_dry_run_that_differs_are() {
    let w = World::new();
    let dry_run = cedar().dry_run("permit (principal, action, resource);");
    for (cedar, rows, level, field) in [
        (cedar(), [1, 500, 600], "INFO", "rows=3 rows_allowed=1"),
        (cedar(), [1, i64::MAX, 2], "WARN", "large: integer overflow"),
        (dry_run, [1, 500, 600], "WARN", "rows_allowed=1 dry_run_rows=2"),
    ] {
        let axess = w.stack().cedar(cedar).build().unwrap();
        let (caller, log) = (caller_of(axess.layer(), w.billing.request("GET", "/list")).await, Log::start());
        let kept = axess.authorizer().unwrap().filter(&caller, rows.into(), invoice).await.unwrap();
        assert!(kept.iter().all(|amount| *amount <= 100));
        let text = log.text();
        assert!(text.lines().count() == 1 && text.contains(level) && text.contains(field), "{text}");
    }
}

#[tokio::test]
async fn random_lists_are_decided_as_checks_decide_their_rows() {
    let (w, mut random) = (World::new(), fastrand::Rng::with_seed(16));
    let axess = w.stack().cedar(cedar()).build().unwrap();
    let (authorizer, id) = (axess.authorizer().unwrap(), w.ca.id(BILLING));
    let mut row = |number: usize| {
        let mut resource = Entity::new(["Invoice", "Note"][random.usize(..4) / 3], number.to_string());
        resource = resource.tenant(["acme", "globex"][random.usize(..2)]);
        if random.u8(..8) > 0 {
            resource = resource.attribute("amount", random.i64(..130).max(0));
        }
        let access = Access::new(["Read", "Pay"][random.usize(..4) / 3], resource);
        // A row's own entities can put the caller in a group, which must not reach the next row.
        match random.u8(..6) {
            0 => access.related(Entity::new("Workload", &id).parent("Group", "payers")),
            1 => access.related(Entity::new("Workload", &id).parent("Group", "team")),
            2 => access
                .related(Entity::new("Workload", &id).parent("Group", "team"))
                .related(Entity::new("Group", "team").parent("Group", "payers")),
            _ => access,
        }
    };
    for path in ["/list", "/private", "/private/"] {
        let caller = caller_of(axess.layer(), w.billing.request("GET", path)).await;
        let (rows, mut expected) = ((0..300).map(&mut row).collect::<Vec<_>>(), Vec::new());
        for access in &rows {
            if authorizer.check(&caller, access.clone()).await.is_ok() {
                expected.push(access.clone());
            }
        }
        assert!((50..250).contains(&expected.len()));
        assert!(authorizer.filter(&caller, rows, Access::clone).await.unwrap() == expected, "{path}");
    }
}

struct Invoices;

#[async_trait]
impl EntityProvider for Invoices {
    async fn entities(&self, _: &WorkloadPrincipal, id: &str) -> Result<Vec<Entity>, BoxError> {
        let number: i64 = id.parse()?;
        Ok(vec![Entity::new("Invoice", number.to_string()).tenant("acme").attribute("amount", number)])
    }
}

#[tokio::test]
async fn what_is_no_rows_fault_refuses_the_whole_list() {
    let w = World::new();
    let (authorizer, caller, records) = billing_under(&w, cedar().provider("Invoice", Invoices)).await;
    let by_name = |id: &&str| Access::new("Read", Entity::new("Invoice", *id));
    assert_eq!(authorizer.filter(&caller, vec!["1", "07", "500", "2"], by_name).await.unwrap(), ["1", "2"]);
    assert!(records.take::<1>()[0]["detail"].as_str().unwrap().contains("the provider returned"));

    let down = authorizer.filter(&caller, vec!["1", "no number"], by_name).await;
    assert_eq!(down.unwrap_err().reason(), Reason::Unavailable);
    let unfit =
        |_: &i64| Access::new("Read", Entity::new("Invoice", "1").tenant("acme").attribute("amount", "much"));
    assert_eq!(authorizer.filter(&caller, vec![1], unfit).await.unwrap_err().reason(), Reason::Misconfigured);
    w.ban(BILLING);
    assert_eq!(authorizer.filter(&caller, vec![], invoice).await.unwrap_err().reason(), Reason::Banned);
    for record in records.take::<3>() {
        assert_has(&record, json!({ "kind": "filter", "outcome": "refused", "rows": null }));
    }

    let guard = w.stack().cedar(cedar()).build().unwrap().layer();
    let anonymous = caller_of(guard, http::Request::get("/list")).await;
    assert_eq!(
        authorizer.filter(&anonymous, vec![], invoice).await.unwrap_err().reason(),
        Reason::NoCredential
    );
}
