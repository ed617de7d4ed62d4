//! Reloads, dry runs, audit events and metrics.

use std::{
    collections::HashSet,
    io::Write,
    sync::{Arc, Mutex},
};

use axess::{
    cedar::{Cedar, Requirement},
    tls::Tls,
};
use serde_json::json;

use crate::{
    policies::reading,
    support::{net::*, *},
};

fn permit(tenant: &str) -> String {
    format!("@id(\"{tenant}\")\npermit (principal in Tenant::\"{tenant}\", action, resource);\n")
}

fn watching(folder: &Folder) -> Cedar {
    Cedar::policies_path(folder.at("policies")).route("GET", "/", Requirement::new("Read", r#"Api::"a""#))
}

#[tokio::test]
async fn a_folder_reloads_as_a_whole_and_reaches_open_connections() {
    let (w, folder) = (World::new(), Folder::new());
    folder.write("policies/a.cedar", permit("acme"));
    folder.write("policies/.#a.cedar", "an editor's lock");
    folder.write("policies/..data/a.cedar", permit("acme"));
    let axess =
        w.stack().tls(Tls::new(w.ca.svid("/server").identity())).cedar(watching(&folder)).build().unwrap();
    let (server, digest) = (Server::of(&axess).await, axess.authorizer().unwrap().digest());
    let (billing, ledger) = (client(&w.ca, Some(&w.billing)), client(&w.ca, Some(&w.ledger)));
    let outcomes = async || {
        [fetch(billing.get(server.https())).await.reason, fetch(ledger.get(server.https())).await.reason]
    };
    assert_eq!(outcomes().await, ["ok", "forbidden"]);
    for bytes in as_saved(&permit("acme")) {
        folder.write("policies/a.cedar", bytes);
        axess.reload().unwrap();
        assert_eq!(axess.authorizer().unwrap().digest(), digest);
    }

    folder.write("policies/b.cedar", "");
    axess.reload().unwrap();
    folder.write("policies/b.cedar", permit("third"));
    axess.reload().unwrap();
    for broken in ["", "permit (", "permit (principal, action, resource) when { principal.nope };"] {
        folder.write("policies/b.cedar", broken);
        folder.write("policies/a.cedar", permit("globex"));
        fails(axess.reload(), "b.cedar");
        assert_eq!(outcomes().await, ["ok", "forbidden"]);
        assert!(axess.health().ready && axess.authorizer().unwrap().health().sources[0].last_error.is_some());
    }
    std::fs::remove_file(folder.at("policies/b.cedar")).unwrap();
    eventually("the watch loads the good set", async || outcomes().await == ["forbidden", "ok"]).await;
    assert_ne!(axess.authorizer().unwrap().digest(), digest);
}

#[tokio::test]
async fn a_dry_run_reports_where_it_differs_and_decides_nothing() {
    let (w, folder, events) = (World::new(), Folder::new(), Arc::new(Mutex::new(Vec::new())));
    folder.write("policies/a.cedar", permit("acme"));
    let axess = w
        .stack()
        .cedar(watching(&folder).dry_run_path(folder.write("next.cedar", permit("globex"))))
        .build()
        .unwrap();
    let seen = events.clone();
    let app = guarded(axess.layer().audit(move |event| {
        seen.lock()
            .unwrap()
            .push(event.dry_run().map(|other| (other.is_allowed(), other.policies().to_vec())))
    }));
    send(&app, from(&w.billing)).await.is("ok");
    send(&app, from(&w.ledger)).await.is("forbidden");
    send(&app, from(&w.ca.svid("/ns/third/sa/a"))).await.is("forbidden");
    assert_eq!(
        *events.lock().unwrap(),
        [Some((false, vec![])), Some((true, vec!["globex".to_owned()])), None]
    );

    folder.write("next.cedar", "broken");
    folder.write("policies/a.cedar", "");
    fails(axess.authorizer().unwrap().reload(), "next.cedar");
    send(&app, from(&w.billing)).await.is("forbidden");
    fails(reading("").dry_run("broken").build(), "dry run");
}

#[tokio::test]
async fn each_request_has_one_audit_event() {
    let (w, events) = (World::new(), Arc::new(Mutex::new(Vec::new())));
    let (axess, seen) =
        (w.stack().tokens(w.tokens()).cedar(reading(&permit("acme"))).build().unwrap(), events.clone());
    let app = guarded(axess.layer().audit(move |event| {
        let decision = event.decision().map(|d| json!([d.action(), d.resource(), d.policies(), d.digest()]));
        let who = event.principal().map(|caller| json!([caller.service_name, caller.issuer]));
        seen.lock().unwrap().push(json!([
            who,
            decision,
            event.rejection().map(|rejection| rejection.reason()),
            event.request_id()
        ]));
    }));
    send(&app, from(&w.billing).header("x-request-id", "r1")).await;
    send(&app, bearer(w.ca.jwt_svid(LEDGER, API).sign())).await;
    send(&app, anonymous()).await;
    let decision = |policies| {
        json!(["IssueAccessToken", format!("Api::{API:?}"), policies, axess.authorizer().unwrap().digest()])
    };
    let expected = [
        json!([["billing", "mtls"], decision(json!(["acme"])), null, "r1"]),
        json!([["ledger", "jwt_svid"], decision(json!([])), "forbidden", null]),
        json!([null, null, "no_credential", null]),
    ];
    assert_eq!(*events.lock().unwrap(), expected);
}

#[tokio::test]
async fn metrics_count_outcomes_and_no_caller_adds_a_label() {
    let metrics = metrics::Metrics::default();
    let (_recording, w) = (::metrics::set_default_local_recorder(&metrics), World::new());
    let axess = w
        .stack()
        .tls(Tls::new(w.billing.identity()))
        .tokens(w.tokens())
        .cedar(reading(&permit("acme")))
        .build()
        .unwrap();
    let (app, token) = (guarded(axess.layer()), w.issuer.token("a", API).bearer());
    for svid in [&w.billing, &w.billing, &w.ledger] {
        send(&app, from(svid).header("authorization", &token)).await;
    }
    w.clock.advance(MINUTE);
    axess.health();
    assert_eq!(metrics.get("axess_requests_total outcome=allowed reason=none"), 2);
    assert_eq!(metrics.get("axess_requests_total outcome=refused reason=forbidden"), 1);
    assert_eq!(
        [
            metrics.get("axess_cache_hits_total cache=token"),
            metrics.get("axess_cache_misses_total cache=token")
        ],
        [2, 1]
    );
    assert_eq!(metrics.get("axess_reloads_total source=policies result=ok"), 1);
    assert_eq!(f64::from_bits(metrics.get("axess_source_age_seconds source=bundle prod.example.com")), 60.0);
    assert!(f64::from_bits(metrics.get("axess_certificate_expiry_seconds source=own certificate")) > 0.0);

    let series = metrics.0.lock().unwrap().len();
    for number in 0..20 {
        send(&app, w.ca.svid(&format!("/ns/n{number}/sa/a")).request("GET", &format!("/{number}")))
            .await
            .is("forbidden");
    }
    assert_eq!(metrics.0.lock().unwrap().len(), series);
}

#[tokio::test]
async fn a_ban_file_that_never_stops_changing_loads() {
    let rename: fn(&Folder, &str, usize) =
        |folder, ban, count| folder.replace("bans", format!("# {count}\n{ban}"));
    let rewrite =
        |folder: &Folder, ban: &str, count| drop(folder.write("bans", format!("{ban}\n# {count}\n")));
    let append = |folder: &Folder, ban: &str, _| {
        writeln!(std::fs::File::options().append(true).open(folder.at("bans")).unwrap(), "{ban}").unwrap()
    };
    for (change, pause) in
        [(rename, SECOND / 1000), (rename, SECOND * 3 / 10), (rewrite, SECOND / 4), (append, SECOND / 4)]
    {
        let folder = Folder::new();
        let w = World::with(|trust| trust.ban_file(folder.write("bans", "# nobody\n")));
        let (app, mut count) = (w.app(), 0);
        eventually("the ban loads", async || {
            count += 1;
            change(&folder, &w.ca.id(BILLING), count);
            tokio::time::sleep(pause).await;
            send(&app, from(&w.billing)).await.reason == "banned"
        })
        .await;
    }
}

#[tokio::test]
async fn a_ban_file_that_is_never_seen_whole_shows_in_health() {
    let folder = Folder::new();
    let w = World::with(|trust| {
        trust.ban_file(folder.write("bans", format!("# 0\nspiffe://{DOMAIN}{BILLING}\n")))
    });
    let mut count = 0;
    let error = || w.trust.health().sources.into_iter().find_map(|source| source.last_error);
    eventually("health shows it", async || {
        count += 1;
        folder.write("bans", format!("{}\n", w.ca.id(&format!("/only-{count}"))));
        tokio::time::sleep(SECOND / 10).await;
        error().is_some()
    })
    .await;
    assert!(error().unwrap().contains("keeps changing; write a new file and rename it"));
}

#[cfg(unix)]
#[tokio::test(flavor = "multi_thread")]
async fn a_reload_during_a_symlink_swap_admits_nobody_whom_both_generations_forbid() {
    let (w, folder) = (World::new(), Folder::new());
    for generation in ["a", "b"] {
        for number in 0..100 {
            folder.write(&format!("..{generation}/policies/{number}.cedar"), "// Other teams' policies.");
        }
        let forbid = format!(r#"forbid (principal, action, resource in Api::"{generation}");"#);
        folder.write(&format!("..{generation}/policies/0.cedar"), permit("acme") + &forbid);
        let entity = json!({ "uid": { "type": "Api", "id": "x" }, "attrs": {}, "parents": [{ "type": "Api", "id": generation }] });
        folder.write(&format!("..{generation}/entities.json"), json!([entity]).to_string());
    }
    let link = |name, target: &str| {
        std::os::unix::fs::symlink(target, folder.at("..next")).unwrap();
        std::fs::rename(folder.at("..next"), folder.at(name)).unwrap();
    };
    link("..data", "..a");
    link("policies", "..data/policies");
    link("entities.json", "..data/entities.json");
    let cedar = Cedar::policies_path(folder.at("policies"))
        .schema("entity Api in [Api];")
        .entities_file(folder.at("entities.json"))
        .route("GET", "/", Requirement::new("Read", r#"Api::"x""#));
    let axess = w.stack().cedar(cedar).build().unwrap();
    let (app, mut digests) = (guarded(axess.layer()), HashSet::new());
    for _ in 0..30 {
        let stack = axess.clone();
        let reloading = std::thread::spawn(move || stack.reload());
        for generation in ["..a", "..b"].into_iter().cycle().take_while(|_| !reloading.is_finished()) {
            link("..data", generation);
        }
        send(&app, from(&w.billing)).await.is("forbidden");
        digests.insert(axess.authorizer().unwrap().digest());
    }
    assert_eq!(digests.len(), 2);
}
