//! Bundle formats, watched files, stores and bans.

use std::sync::{Condvar, Mutex};

use axess::{
    Axess,
    terminator::HeaderFormat,
    trust::{Bundle, Trust, TrustStore, WorkloadApi},
};
use axess_reload::{file_set::FileSet, reloadable::Reloadable};
use axess_testkit::Ca;
use serde_json::json;

use crate::support::*;

fn watching(path: &std::path::Path) -> Axess {
    let store = TrustStore::new(DOMAIN.parse().unwrap()).bundle_file(path);
    Axess::builder(&Trust::builder().store(store).build().unwrap()).build().unwrap()
}

#[test]
fn every_format_gives_the_same_authorities() {
    let (a, b) = (Ca::new(DOMAIN), Ca::new(DOMAIN));
    let roots = |bundle: Bundle| bundle.x509_authorities().map(|der| der.to_vec()).collect::<Vec<_>>();
    let expected = [roots(a.bundle()), roots(b.bundle())].concat();
    let pem = format!("# roots\n{}subject=CN = the second\n{}", a.pem(), b.pem());
    let spiffe = json!({ "keys": [a.bundle_json()["keys"][0], b.bundle_json()["keys"][0]], "spiffe_sequence": 7, "spiffe_refresh_hint": 60 });
    let indented = pem.replace('\n', "\n    ").into_bytes();
    for bytes in
        [as_saved(&pem), as_saved(&format!("{spiffe:#}")), vec![expected.concat(), indented]].concat()
    {
        assert_eq!(roots(Bundle::parse(bytes).unwrap()), expected);
    }
    let bundle = Bundle::parse(spiffe.to_string()).unwrap();
    assert_eq!((bundle.sequence(), bundle.refresh_hint()), (Some(7), Some(MINUTE)));
    let map = Bundle::parse_map(json!({ "trust_domains": { DOMAIN: spiffe } }).to_string()).unwrap();
    assert_eq!(roots(map[a.domain()].clone()), expected);
}

#[cfg(unix)]
#[tokio::test]
async fn a_file_is_followed_through_kubernetes_symlink_swap() {
    let (old, new, folder) = (Ca::new(DOMAIN), Ca::new(DOMAIN), Folder::new());
    let link = |target: &str, name: &str| std::os::unix::fs::symlink(target, folder.at(name)).unwrap();
    folder.write("..1/bundle.pem", old.pem());
    link("..1", "..data");
    link("..data/bundle.pem", "bundle.pem");
    let app = guarded(watching(&folder.at("bundle.pem")).layer());
    send(&app, from(&old.svid(BILLING))).await.is("ok");

    folder.write("..2/bundle.pem", new.pem());
    link("..2", "..data_tmp");
    std::fs::rename(folder.at("..data_tmp"), folder.at("..data")).unwrap();
    eventually("the new root is trusted", async || send(&app, from(&new.svid(BILLING))).await.reason == "ok")
        .await;
    send(&app, from(&old.svid(BILLING))).await.is("untrusted_chain");
}

#[tokio::test]
async fn a_half_written_or_missing_file_keeps_the_last_good_bundle() {
    let (ca, folder) = (Ca::new(DOMAIN), Folder::new());
    let axess = watching(&folder.write("bundle.pem", ca.pem()));
    for length in [0, 10, 100, ca.pem().len() - 10] {
        folder.write("bundle.pem", &ca.pem()[..length]);
        fails(axess.reload(), "bundle.pem");
        send(&guarded(axess.layer()), from(&ca.svid(BILLING))).await.is("ok");
    }
    std::fs::remove_file(folder.at("bundle.pem")).unwrap();
    fails(axess.reload(), "cannot read");
    assert!(axess.health().ready && axess.health().sources[0].last_error.is_some());
    folder.write("bundle.pem", ca.pem());
    axess.reload().unwrap();
    assert_eq!(axess.health().sources[0].last_error, None);
}

#[tokio::test]
async fn stores_come_and_go_while_serving() {
    let (w, partner) = (World::new(), Ca::new("partner.example.org"));
    let (app, chain) = (w.app(), axess::workload::PeerCertChain::unverified(partner.svid("/a").chain()));
    let ask = || send(&app, anonymous().extension(chain.clone()));
    ask().await.is("trust_domain_mismatch");
    w.trust.add_store(partner.store()).unwrap();
    ask().await.is("ok");
    fails(w.trust.add_store(Ca::new(DOMAIN).store()), "has a trust store already");
    assert!(w.trust.remove_store(partner.domain()));
    ask().await.is("trust_domain_mismatch");
}

#[tokio::test]
async fn a_ban_from_a_file_holds_for_certificates_headers_and_tokens() {
    let folder = Folder::new();
    let w = World::with(|trust| trust.ban_file(folder.write("bans.txt", "")));
    let (direct, mesh, axess) = (w.app(), w.behind(HeaderFormat::istio()), w.stack().build().unwrap());
    let (xfcc, token) = (w.billing.xfcc(), w.ca.jwt_svid(BILLING, API).sign());
    let all_are = async |reason, detail| {
        send(&direct, from(&w.billing)).await.says(reason, detail);
        send(&direct, bearer(&token)).await.says(reason, detail);
        send(&mesh, gated().header(XFCC, &xfcc)).await.says(reason, detail);
        send(&direct, from(&w.ledger)).await.is("ok");
    };
    for bytes in as_saved(&format!("# bans\n{}  key leaked\n", w.ca.id("/svc/billing/*"))) {
        all_are("ok", "").await;
        folder.write("bans.txt", bytes);
        axess.reload().unwrap();
        all_are("banned", "key leaked").await;
        folder.write("bans.txt", "not an ID\n");
        fails(axess.reload(), "line 1");
        folder.write("bans.txt", "");
        fails(axess.reload(), "has become empty");
        all_are("banned", "key leaked").await;
        folder.write("bans.txt", "# nobody\n");
        axess.reload().unwrap();
    }
}

#[tokio::test]
async fn an_absent_agent_is_not_ready_and_gives_503() {
    let (ca, folder) = (Ca::new(DOMAIN), Folder::new());
    let api = WorkloadApi::new(&format!("unix://{}", folder.at("agent.sock").display())).unwrap();
    let trust =
        Trust::builder().store(TrustStore::new(ca.domain().clone()).workload_api(&api)).build().unwrap();
    eventually("the failure is reported", async || trust.health().sources[0].last_error.is_some()).await;
    assert!(!trust.health().ready);
    send(&app_of(Axess::builder(&trust)), from(&ca.svid(BILLING))).await.says("unavailable", "out of reach");
    fails(WorkloadApi::new("/run/agent.sock"), "unix:///");
}

#[cfg(unix)]
#[tokio::test]
async fn a_read_that_hangs_shows_in_health_and_holds_up_no_other_file() {
    let (ca, next, folder) = (Ca::new(DOMAIN), Ca::new(DOMAIN), Folder::new());
    let store = ca.store().bundle_file(folder.write("bundle.pem", ca.pem()));
    let trust = Trust::builder().store(store).ban_file(folder.write("bans", "# nobody")).build().unwrap();
    let axess = Axess::builder(&trust).build().unwrap();
    let app = guarded(axess.layer());
    let reason = async |ca: &Ca, path| send(&app, from(&ca.svid(path))).await.reason;
    let errors = || axess.health().sources.into_iter().map(|source| source.last_error).collect::<Vec<_>>();

    folder.hang("bundle.pem");
    eventually("health shows it", async || errors()[0].is_some()).await;
    assert!(
        errors()[0].as_ref().unwrap().contains("bundle prod.example.com has hung") && errors()[1].is_none()
    );
    folder.write("bans", ca.id(BILLING));
    eventually("the ban loads", async || reason(&ca, BILLING).await == "banned").await;
    assert_eq!(reason(&ca, LEDGER).await, "ok");

    folder.write("bans", ca.id(LEDGER));
    fails(axess.reload(), "has hung");
    assert_eq!(reason(&ca, LEDGER).await, "banned");

    // The reads that hang never return.
    folder.replace("bundle.pem", next.pem());
    eventually("the new bundle loads", async || reason(&next, BILLING).await == "ok").await;
    assert_eq!(errors(), [None, None]);
}

#[tokio::test]
async fn a_file_whose_every_read_is_slow_still_loads() {
    let (started, one_more) = (Mutex::new(0), Condvar::new());
    // After the first, a read returns only once it has been given up and tried again twice.
    let read = move |_: &mut FileSet| {
        let mut count = started.lock().unwrap();
        let number = *count;
        *count += 1;
        one_more.notify_all();
        drop(one_more.wait_while(count, |count| number > 0 && *count < number + 3));
        Ok(Vec::from(if number == 0 { "old" } else { "new" }))
    };
    let live = Reloadable::new("slow file", &axess::Clock::default());
    let apply = |live: &Reloadable<_>, content: &Vec<u8>| {
        live.set(content == b"new");
        Ok(())
    };
    live.watch(read, apply).unwrap();
    eventually("the new content loads", async || live.last().as_deref() == Some(&true)).await;
}
