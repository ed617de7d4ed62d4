//! What Cedar's part costs, with its cache and without.

use std::time::Duration;

use axess::{
    Limits,
    cedar::Cedar,
    terminator::{HeaderFormat, Terminator},
    token::{TokenIssuer, Tokens},
    workload::{MtlsResolver, PeerCertChain},
};
use axum::{Router, body::Body};
use http::Request;

use crate::{in_process::*, scene::*};

const COUNT: usize = 300;

fn uncached(cedar: Cedar) -> Cedar {
    let mut limits = Limits::default();
    limits.cache_duration = Duration::ZERO;
    cedar.limits(limits)
}

/// Separate layers, so that the caller's credentials stay cached while its decisions are not.
fn authenticated(scene: &Scene, app: Router) -> Router {
    let trust = trust(&scene.ca.pem()).build().unwrap();
    let tokens = Tokens::new().issuer(TokenIssuer::new(ISSUER, API).jwks(scene.issuer.jwks()));
    app.layer(tokens.layer(&trust).unwrap())
        .layer(MtlsResolver::from_trust(&trust).layer())
        .layer(Terminator::new(HeaderFormat::envoy()).token(GATE).layer(&trust).unwrap())
        .with_state(())
}

/// Each figure is what Cedar's layer adds to a request that is authenticated already.
pub fn by_workload(scene: &Scene) {
    let requests = requests_of(&[scene.headers(0)], 49);
    let workloads = [
        ("cached: 100 policies", cedar_for("plain")),
        ("cached: a provider's resource", cedar_for("provider")),
        ("not cached: 100 policies", uncached(cedar_for("plain"))),
        ("not cached: and one on the time", uncached(cedar_for("time"))),
        ("not cached: a provider's resource", uncached(cedar_for("provider"))),
        ("not cached: 50 linked entities", uncached(with_static_entities(50))),
        ("not cached: 5,000 linked entities", uncached(with_static_entities(STATIC_ENTITIES))),
    ];
    for (name, cedar) in workloads {
        let mut deciding = authenticated(scene, bare().layer(cedar.build().unwrap().layer()));
        let mut admitting = authenticated(scene, bare());
        let rounds = alternate([&mut || cycle(&mut deciding, &requests, COUNT), &mut || {
            cycle(&mut admitting, &requests, COUNT)
        }]);
        report(name, "µs", &rounds, |[deciding, admitting]| deciding - admitting);
    }
}

pub fn by_number_of_policies(scene: &Scene) {
    let resolver = MtlsResolver::from_trust(&trust(&scene.ca.pem()).build().unwrap());
    let path = |number: usize| format!("/svc/s/tenant-t{number}");
    let chains: Vec<_> =
        (0..10).map(|number| PeerCertChain::unverified(scene.ca.svid(&path(number)).chain())).collect();
    let shapes = [
        (
            "by workload",
            r#"permit (principal == Workload::"ID", action == Action::"ReadInvoice", resource);"#,
        ),
        (
            "by tenant",
            r#"permit (principal in Tenant::"tNUMBER", action == Action::"ReadInvoice", resource);"#,
        ),
        (
            "by context.spiffe_id",
            r#"permit (principal, action, resource) when { context has spiffe_id && context.spiffe_id == "ID" };"#,
        ),
    ];
    for (name, shape) in shapes {
        let [mut few, mut many] = [10, 10_000].map(|count| {
            let policies = (0..count).map(|number| {
                shape.replace("NUMBER", &number.to_string()).replace("ID", &scene.ca.id(&path(number)))
            });
            let authorizer = uncached(cedar(policies.collect())).build().unwrap();
            let (mut app, chains) =
                (bare().layer(authorizer.layer()).layer(resolver.layer()).with_state(()), &chains);
            move || {
                time(COUNT, |at| {
                    let request = Request::get(PATH).extension(chains[at % 10].clone());
                    call(&mut app, request.body(Body::empty()).unwrap())
                })
            }
        });
        let rounds = in_turns(
            "µs",
            [(&format!("10 policies {name}"), &mut few), (&format!("10,000 policies {name}"), &mut many)],
        );
        report("ratio", "", &rounds, |[few, many]| many / few);
    }
}
