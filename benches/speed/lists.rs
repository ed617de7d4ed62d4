//! A handler that hides rows: 1,000 invoices of one tenant, of which the caller may read half.

use axess::{
    Axess,
    cedar::{Access, Caller, Cedar, Entity, Requirement},
    token::{TokenIssuer, Tokens},
};
use axum::{Router, body::Body, routing::get};
use tower::ServiceExt;

use crate::{
    in_process::{in_turns, report, time},
    runtime,
    scene::*,
};

const ROWS: i64 = 1000;
const SCHEMA: &str = "entity Invoice in [Tenant] { tenant: String, amount: Long, status: String };
    action ReadInvoice appliesTo { principal: Workload, resource: Invoice };";
const POLICIES: &str = r#"
    permit (principal, action == Action::"ReadInvoice", resource)
    when { resource.tenant == principal.tenant && context has token && context.token.scopes.contains("read") };
    forbid (principal, action, resource is Invoice) when { resource.amount >= 500 } unless { principal.service == "finance" };
    forbid (principal, action, resource is Invoice) when { resource.status == "draft" };"#;

fn read(row: &i64) -> Access {
    let invoice = Entity::new("Invoice", row.to_string()).tenant("t50");
    Access::new("ReadInvoice", invoice.attribute("amount", *row).attribute("status", "sent"))
}

pub fn run(scene: &Scene) {
    let tokens = Tokens::new().issuer(TokenIssuer::new(ISSUER, API).jwks(scene.issuer.jwks()));
    let cedar = Cedar::policies(POLICIES).schema(SCHEMA).route("GET", "/", Requirement::authenticated());
    let axess =
        Axess::builder(&trust(&scene.ca.pem()).build().unwrap()).tokens(tokens).cedar(cedar).build().unwrap();
    let (authorizer, runtime, (sender, callers)) =
        (axess.authorizer().unwrap(), runtime(), std::sync::mpsc::channel());
    let app = Router::new().route("/", get(async move |caller: Caller| sender.send(caller).unwrap()));
    let svid = scene.svid(0);
    let request = svid.request("GET", "/").header("authorization", scene.bearer(&svid)).body(Body::empty());
    runtime.block_on(app.layer(axess.layer()).oneshot(request.unwrap())).unwrap();
    let caller = callers.try_recv().unwrap();

    let filter = async || authorizer.filter(&caller, (0..ROWS).collect(), read).await.unwrap().len();
    let check_each = async || {
        let mut kept = 0;
        for row in 0..ROWS {
            kept += usize::from(authorizer.check(&caller, read(&row)).await.is_ok());
        }
        kept
    };
    let millis = |list: &dyn Fn() -> usize| time(1, |_| assert_eq!(list(), 500)) / 1000.0;
    let logged = |list: &dyn Fn() -> usize| {
        let subscriber = tracing_subscriber::fmt().with_writer(std::io::sink).finish();
        tracing::subscriber::with_default(subscriber, || millis(list))
    };
    let rounds = in_turns(
        "ms",
        [
            ("filter", &mut || millis(&|| runtime.block_on(filter()))),
            ("a check for each row", &mut || millis(&|| runtime.block_on(check_each()))),
            ("filter, formatting its log line", &mut || logged(&|| runtime.block_on(filter()))),
            ("a check for each row, formatting theirs", &mut || logged(&|| runtime.block_on(check_each()))),
        ],
    );
    report("filter's share of the checks' time", "  ", &rounds, |round| round[0] / round[1]);
    report("the same, with the log", "  ", &rounds, |round| round[2] / round[3]);
}
