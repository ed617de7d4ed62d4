//! The fast paths, held to plain ones by seeded random cases.

use std::time::Duration;

use axess::{
    Axess, Limits,
    cedar::{Cedar, Requirement},
    terminator::{HeaderFormat, Terminator},
    token::{JwtSvid, TokenIssuer, Tokens},
    trust::Trust,
    workload::{Tenant, TenantTable},
};
use axess_testkit::{Ca, TestClock, TestIssuer};
use axum::{Router, routing::any};
use cedar_policy::{Entities, PolicySet, Schema};
use fastrand::Rng;
use serde_json::json;

use crate::{oracle::*, support::*};

const SCHEMA: &str = "entity Doc in [Tenant, Group] { tenant: String, level?: Long };
    type TokenClaims = { level?: Long }; action Any; action Edit in Any;
    action Read in Any appliesTo { principal: Workload, resource: Doc };
    action Write in Edit appliesTo { principal: Workload, resource: Doc };";
const TENANTS: [&str; 2] = ["acme", "globex"];
const SERVICES: [&str; 2] = ["a", "b"];

fn any_path(rng: &mut Rng) -> String {
    format!("/ns/{}/sa/{}", pick(rng, &TENANTS), pick(rng, &SERVICES))
}

fn any_condition(rng: &mut Rng, depth: usize) -> String {
    let (id, tenant, number) =
        (format!("spiffe://{DOMAIN}{}", any_path(rng)), pick(rng, &TENANTS), rng.u8(..3));
    match rng.usize(..if depth == 0 { 18 } else { 26 }) {
        0 => format!("context has spiffe_id && context.spiffe_id == {id:?}"),
        1 => format!("context has certificate && context.certificate.san_uris.contains({id:?})"),
        2 => format!("{tenant:?} == principal.tenant"),
        3 => format!("principal in Tenant::{tenant:?}"),
        4 => format!("principal == Workload::{id:?}"),
        5 => "resource.tenant == principal.tenant".into(),
        6 => format!("resource in Tenant::{tenant:?}"),
        7 => format!("resource has level && resource.level > {number}"),
        8 => format!("Doc::\"{number}\" has tenant && Doc::\"{number}\".tenant == {tenant:?}"),
        9 => "context has token".into(),
        10 => "context has token && context.token.scopes.contains(\"write\")".into(),
        11 => "context has token.claims.level && context.token.claims.level * 4611686018427387904 > 0".into(),
        12 => format!("context.request.params has id && context.request.params.id == \"{number}\""),
        13 => format!("context.request.path like \"/{tenant}/*\""),
        14 => format!("Workload::{id:?}.service == \"a\""),
        15 => "principal.issuer == \"mtls\"".into(),
        16 => "{ whole: context }.whole has certificate".into(),
        17 => format!("Workload::{id:?} in Group::\"staff\""),
        18 | 19 => format!("!({})", any_condition(rng, depth - 1)),
        20 | 21 => format!("({} || {})", any_condition(rng, depth - 1), any_condition(rng, depth - 1)),
        22 => format!(
            "(if {} then {} else {})",
            any_condition(rng, 0),
            any_condition(rng, 0),
            any_condition(rng, 0)
        ),
        _ => format!("{} && {}", any_condition(rng, depth - 1), any_condition(rng, depth - 1)),
    }
}

fn any_policy(rng: &mut Rng) -> String {
    let (workload, tenant) = (
        format!(" == Workload::\"spiffe://{DOMAIN}{}\"", any_path(rng)),
        format!(" in Tenant::{:?}", pick(rng, &TENANTS)),
    );
    let principal = pick(rng, &["", "", "", &workload, &tenant, " is Workload in Group::\"staff\""]);
    let action = pick(
        rng,
        &[" == Action::\"Read\"", " in Action::\"Any\"", " in [Action::\"Edit\", Action::\"Write\"]", ""],
    );
    let resource =
        pick(rng, &[" is Doc", " is Doc", " is Doc", " == Doc::\"1\"", " is Doc in Tenant::\"acme\""]);
    let conditions: String = (0..rng.usize(..3))
        .map(|_| format!(" {} {{ {} }}", pick(rng, &["when", "when", "unless"]), any_condition(rng, 2)))
        .collect();
    format!(
        "{} (principal{principal}, action{action}, resource{resource}){conditions};\n",
        pick(rng, &["permit", "permit", "permit", "forbid"])
    )
}

#[tokio::test]
async fn random_policies_decide_as_cedars_own_authorizer_does() {
    let (w, mut outcomes) = (World::new(), [0, 0]);
    for seed in 0..120 {
        let rng = &mut Rng::with_seed(seed);
        let policies: String = (0..rng.usize(1..5)).map(|_| any_policy(rng)).collect();
        let (member, has_static_doc) =
            (if rng.bool() { w.ca.id(&any_path(rng)) } else { String::new() }, rng.bool());
        let static_doc = json!({ "uid": uid("Doc", "2"), "attrs": { "tenant": "acme", "level": 2 }, "parents": [uid("Tenant", "acme")] });
        let mut fixed =
            vec![json!({ "uid": uid("Workload", &member), "attrs": {}, "parents": [uid("Group", "staff")] })];
        fixed.retain(|_| !member.is_empty());
        fixed.extend(has_static_doc.then_some(static_doc));
        let cedar = [("GET", "Read"), ("PUT", "Write")].iter().fold(
            Cedar::policies(&policies),
            |cedar, (method, action)| {
                cedar.route(
                    method,
                    "/{tenant}/{id}",
                    Requirement::new(*action, r#"Doc::"{id}""#).tenant("{tenant}"),
                )
            },
        );
        let axess = w
            .stack()
            .tokens(w.tokens())
            .cedar(cedar.schema(SCHEMA).entities(json!(fixed).to_string()))
            .build()
            .expect(&policies);
        let (app, plain) = (
            Router::new().route("/{tenant}/{id}", any(echo)).layer(axess.layer()),
            policies.parse::<PolicySet>().unwrap(),
        );
        let (schema, _) = Schema::from_cedarschema_str(&axess.authorizer().unwrap().schema()).unwrap();

        for _ in 0..60 {
            let (path, (method, action), doc) =
                (any_path(rng), pick(rng, &[("GET", "Read"), ("PUT", "Write")]), rng.u8(..3).to_string());
            let (id, is_static) = (w.ca.id(&path), has_static_doc && doc == "2");
            let (owner, has_certificate) = (if is_static { "acme" } else { pick(rng, &TENANTS) }, rng.bool());
            let url = format!("/{owner}/{doc}");
            let mut context = json!({ "spiffe_id": id, "request": { "path": url, "params": { "id": doc } } });
            let mut request = anonymous().method(method).uri(&url);
            if has_certificate {
                (request, context["certificate"]) =
                    (w.ca.svid(&path).request(method, &url), json!({ "san_uris": [id] }));
            }
            if !has_certificate || rng.bool() {
                let (scope, level) = (pick(rng, &["read", "write"]), rng.i64(0..3));
                request = request.header(
                    "authorization",
                    w.ca.jwt_svid(&path, API).claim("scope", scope).claim("level", level).bearer(),
                );
                context["token"] = json!({ "scopes": [scope], "claims": { "level": level } });
            }

            let (tenant, service) = (path.split('/').nth(2).unwrap(), path.split('/').nth(4).unwrap());
            let parents: Vec<_> =
                [Some(uid("Tenant", tenant)), (id == member).then(|| uid("Group", "staff"))]
                    .into_iter()
                    .flatten()
                    .collect();
            let attrs = json!({ "tenant": tenant, "service": service, "issuer": if has_certificate { "mtls" } else { "jwt_svid" } });
            let mut all: Vec<_> = fixed.iter().filter(|entity| entity["uid"]["id"] != id).cloned().collect();
            all.push(json!({ "uid": uid("Workload", &id), "attrs": attrs, "parents": parents }));
            all.extend((!is_static).then(|| json!({ "uid": uid("Doc", &doc), "attrs": { "tenant": owner }, "parents": [uid("Tenant", owner)] })));
            let entities = Entities::from_json_value(json!(all), None)
                .unwrap()
                .add_entities(schema.action_entities().unwrap(), None)
                .unwrap();
            let names = [("Workload", &*id), ("Action", action), ("Doc", &doc)];
            let is_allowed = cedar_allows(&plain, &entities, names, context.clone());
            let seen = send(&app, request).await;
            assert_eq!(
                seen.reason,
                if is_allowed { "ok" } else { "forbidden" },
                "seed {seed}\n{policies}{method} {context}\n{}",
                seen.detail
            );
            outcomes[usize::from(is_allowed)] += 1;
        }
    }
    assert!(outcomes.iter().all(|count| *count > 500), "{outcomes:?}");
}

#[tokio::test]
async fn random_histories_give_the_same_results_with_caches_on_and_off() {
    let mut reasons = std::collections::BTreeSet::new();
    for seed in 0..12 {
        let (rng, clock, folder, tenants) =
            (&mut Rng::with_seed(seed), TestClock::new(), Folder::new(), TenantTable::new());
        let (cas, issuers, now) = (
            [Ca::new(DOMAIN), Ca::new(DOMAIN)],
            [TestIssuer::new(ISSUER), TestIssuer::new(ISSUER)],
            clock.now(),
        );
        let permit = |tenant| format!("permit (principal in Tenant::\"{tenant}\", action, resource);");
        tenants.insert(cas[0].id("/*").parse().unwrap(), Tenant::new("acme"));
        let (bundle, jwks) = (
            folder.write("bundle", cas[0].bundle_json().to_string()),
            folder.write("jwks", issuers[0].jwks()),
        );
        let policies = folder.write("policies.cedar", permit("acme"));
        let stacks = [5 * MINUTE, Duration::ZERO].map(|duration| {
            let mut limits = Limits::default();
            limits.cache_duration = duration;
            let trust = Trust::builder()
                .clock(clock.clock())
                .limits(limits)
                .store(cas[0].store().bundle_file(&bundle).tenants(tenants.clone()));
            Axess::builder(&trust.build().unwrap())
                .terminator(Terminator::new(HeaderFormat::envoy()).token(GATE).reverify())
                .tokens(
                    Tokens::new()
                        .jwt_svid(JwtSvid::new(API))
                        .issuer(TokenIssuer::new(ISSUER, API).jwks_file(&jwks)),
                )
                .cedar(Cedar::policies_path(&policies).route(
                    "GET",
                    "/",
                    Requirement::new("Read", r#"Api::"a""#),
                ))
                .build()
                .unwrap()
        });
        let end = |rng: &mut Rng| now + SECOND * rng.u32(60..400);
        let svids: Vec<_> = (0..4)
            .map(|at| {
                cas[at / 3]
                    .certificate()
                    .uri(cas[0].id(&format!("/{}", at % 2)))
                    .valid(now - HOUR, end(rng))
                    .issue()
            })
            .collect();
        let tokens: Vec<_> = (0..6)
            .map(|at| {
                let token = if at < 3 {
                    cas[at / 2].jwt_svid(&format!("/{}", at % 2), API)
                } else {
                    issuers[at / 5].token("a", API).bound_to(svids[at % 2].thumbprint())
                };
                token.time("exp", end(rng)).bearer()
            })
            .collect();
        let apps = stacks.each_ref().map(|axess| guarded(axess.layer()));

        for step in 0..400 {
            let (pattern, usual) =
                (cas[0].id(&format!("/{}", rng.u8(..2))).parse().unwrap(), rng.usize(..5) / 4);
            match rng.u8(..40) {
                0..3 => clock.advance(SECOND * rng.u32(..20)),
                3 => stacks.iter().for_each(|axess| axess.trust().ban(&pattern, "")),
                4..7 => stacks.iter().for_each(|axess| _ = axess.trust().lift_ban(&pattern)),
                7 => tenants.insert(pattern, Tenant::new(TENANTS[usual])),
                8 => drop(folder.write("bundle", cas[usual].bundle_json().to_string())),
                9 => drop(folder.write("jwks", issuers[usual].jwks())),
                10 => drop(folder.write("policies.cedar", permit(TENANTS[usual]))),
                _ => {}
            }
            stacks.iter().for_each(|axess| axess.reload().unwrap());
            let headers = [
                (XFCC, svids.get(rng.usize(..5)).map(|svid| svid.xfcc_with_cert())),
                ("authorization", tokens.get(rng.usize(..9)).cloned()),
            ];
            let request = || {
                headers.iter().fold(gated(), |request, (name, value)| {
                    value.iter().fold(request, |request, value| request.header(*name, value))
                })
            };
            let (cached, plain) = (send(&apps[0], request()).await, send(&apps[1], request()).await);
            assert_eq!(
                (&cached.reason, &cached.body),
                (&plain.reason, &plain.body),
                "seed {seed}, step {step}"
            );
            reasons.insert(plain.reason);
        }
    }
    for reason in [
        "ok",
        "forbidden",
        "banned",
        "certificate_expired",
        "token_expired",
        "untrusted_chain",
        "invalid_token",
        "binding_mismatch",
    ] {
        assert!(reasons.contains(reason), "no history reached {reason}");
    }
}
