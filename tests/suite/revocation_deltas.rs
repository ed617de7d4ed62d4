//! Delta CRLs (RFC 5280, sections 5.2.4 and 6.3).

use std::time::SystemTime;

use axess::{trust::Trust, workload::PeerCertChain};
use axess_testkit::Ca;

use crate::{
    crl_writer::*,
    revocation_forms::with_files,
    revocation_lists::{Watching, workload},
    revocation_urls::Following,
    support::{stand_in::StandIn, *},
};

const DELTA_URL: &str = "http://ca.invalid/CertEnroll/CA+.crl";

fn base(ca: &Ca, number: u64) -> List {
    List::new(ca, number).with_delta_at(DELTA_URL)
}

/// AD CS adds its CA's version, the time of the next publication, and the list's place in the directory.
fn of_microsoft(list: List) -> List {
    let oid = |last: u8| [&b"\x2b\x06\x01\x04\x01\x82\x37\x15"[..], &[last]].concat();
    list.extension(&oid(1), false, &der(0x02, &[0]))
        .extension(&oid(4), false, &der(0x17, b"490101000000Z"))
        .extension(&oid(14), false, &distribution_points("ldap:///CN=CA,CN=CDP?certificateRevocationList"))
}

#[tokio::test]
async fn a_microsoft_cas_delta_revokes_and_lifts_only_a_hold() {
    let ca = Ca::new(DOMAIN);
    let [early, late, released, held, kept] = [(); 5].map(|()| ca.svid(BILLING));
    let weekly = of_microsoft(base(&ca, 10)).revoke(&early);
    let weekly = weekly.entry(&released, CERTIFICATE_HOLD).entry(&held, CERTIFICATE_HOLD).pem();
    // It builds on the base before, until the new one has had time to spread.
    let daily = of_microsoft(List::new(&ca, 11).delta_of(3)).revoke(&late);
    let daily = daily.entry(&released, REMOVE_FROM_CRL).entry(&early, REMOVE_FROM_CRL).pem();
    for files in [vec![weekly.clone(), daily.clone()], vec![daily + &weekly]] {
        let service = with_files(&ca, &files);
        for svid in [&early, &late, &held] {
            service.ask(svid).await.is("certificate_revoked");
        }
        service.ask(&released).await.is("ok");
        service.ask(&kept).await.is("ok");
        assert!(service.axess.health().sources.iter().all(|source| source.last_error.is_none()));
    }
}

#[tokio::test]
async fn a_base_needs_a_current_delta_that_fits_it() {
    let ca = Ca::new(DOMAIN);
    let svid = ca.svid(BILLING);
    let delta = |number, base| List::new(&ca, number).delta_of(base);
    let with = |lists: String| {
        let service = Watching::new(ca.store().danger_allow_missing_crl(), List::new(&ca, 1).pem());
        service.publish(lists);
        service
    };
    for (delta, reason, detail) in [
        (delta(11, 10), "ok", ""),
        // Lists that are issued together have the same number.
        (delta(10, 3), "ok", ""),
        // The base holds all that an older delta does.
        (delta(9, 3), "ok", ""),
        // A later one with a lower number is another cluster's.
        (delta(9, 3).issued(SystemTime::now()), "unavailable", "no current delta CRL fits"),
        (delta(21, 20), "unavailable", "no current delta CRL fits"),
        (delta(11, 10).expires(SystemTime::now() - MINUTE), "unavailable", "no current delta CRL fits"),
        (delta(11, 10).scope(&point("http://ca.invalid/2")), "unavailable", DELTA_URL),
    ] {
        let service = with(base(&ca, 10).pem() + &delta.pem());
        service.ask(&svid).await.says(reason, detail);
        let error = service.axess.health().sources.remove(1).last_error;
        assert_eq!(error.is_some_and(|error| error.contains(detail)), reason != "ok");
    }
    with(base(&ca, 10).pem() + &delta(11, 10).forged().pem()).ask(&svid).await.says("unavailable", DELTA_URL);
    with(delta(11, 10).pem()).ask(&svid).await.says("unavailable", "needs its base CRL");
    with(List::new(&ca, 9).pem() + &delta(11, 10).pem())
        .ask(&svid)
        .await
        .says("unavailable", "needs a base CRL with the number 10 or higher");
}

#[tokio::test]
async fn a_known_caller_is_refused_once_the_delta_expires() {
    let ca = Ca::new(DOMAIN);
    let delta = List::new(&ca, 2).delta_of(1).expires(SystemTime::now() + 10 * SECOND).pem();
    // Vault's base points to its delta only if it has been told the URL.
    for (base, detail) in [(base(&ca, 1), "no current delta"), (List::new(&ca, 1), "expired at")] {
        let service = with_files(&ca, &[base.pem(), delta.clone()]);
        let connection = PeerCertChain::unverified(ca.svid(BILLING).chain());
        send(&service.app, anonymous().extension(connection.clone())).await.is("ok");
        service.clock.advance(11 * SECOND);
        send(&service.app, anonymous().extension(connection)).await.says("unavailable", detail);
    }
}

#[tokio::test]
async fn a_delta_lifts_no_hold_on_a_base_that_it_does_not_update() {
    let (ca, now) = (Ca::new(DOMAIN), SystemTime::now());
    let svid = ca.svid(BILLING);
    let held = List::new(&ca, 10).entry(&svid, CERTIFICATE_HOLD).pem();
    let delta = |number, base| List::new(&ca, number).delta_of(base).entry(&svid, REMOVE_FROM_CRL);
    for delta in [
        delta(9, 3),
        delta(21, 20),
        delta(11, 10).issued(now - 2 * HOUR),
        delta(11, 10).expires(now - MINUTE),
    ] {
        with_files(&ca, &[held.clone(), delta.pem()]).ask(&svid).await.is("certificate_revoked");
    }
}

#[tokio::test]
async fn a_certificate_that_points_to_a_delta_needs_one() {
    let ca = Ca::new(DOMAIN);
    let (root, key) = (ca.bundle(), rcgen::KeyPair::from_pem(&ca.key_pem()).unwrap());
    let root = x509_parser::parse_x509_certificate(root.x509_authorities().next().unwrap()).unwrap().1;
    let mut issuer = rcgen::CertificateParams::default();
    issuer.distinguished_name = rcgen::DistinguishedName::new();
    for attribute in root.subject().iter_attributes() {
        let oid: Vec<_> = attribute.attr_type().iter().unwrap().collect();
        issuer.distinguished_name.push(rcgen::DnType::from_oid(&oid), attribute.as_str().unwrap());
    }
    let mut leaf = workload();
    leaf.custom_extensions =
        vec![rcgen::CustomExtension::from_oid_content(&[2, 5, 29, 46], distribution_points(DELTA_URL))];
    let leaf =
        leaf.signed_by(&rcgen::KeyPair::generate().unwrap(), &rcgen::Issuer::new(issuer, key)).unwrap();
    let request = || anonymous().extension(PeerCertChain::unverified(vec![leaf.der().clone()]));
    let service = Watching::new(ca.store(), List::new(&ca, 1).pem());
    send(&service.app, request()).await.says("unavailable", DELTA_URL);
    service.publish(List::new(&ca, 1).pem() + &List::new(&ca, 2).delta_of(1).pem());
    send(&service.app, request()).await.is("ok");
}

#[test]
fn files_with_only_a_base_or_only_a_delta_fail_the_start_with_the_line_to_add() {
    let (ca, folder) = (Ca::new(DOMAIN), Folder::new());
    for (list, fault) in [
        (base(&ca, 1), format!("add \"{DELTA_URL}\" to crl_url")),
        (List::new(&ca, 1).with_delta_at("ldap:///CN=CA"), "add it to crl_file or crl_url".into()),
        (List::new(&ca, 2).delta_of(1), "needs its base CRL".into()),
    ] {
        fails(Trust::builder().store(ca.store().crl_file(folder.write("crl", list.der()))).build(), &fault);
    }
}

#[tokio::test]
async fn a_new_base_and_its_delta_may_be_fetched_in_either_order() {
    let ca = Ca::new(DOMAIN);
    let (leaked, kept) = (ca.svid(BILLING), ca.svid(BILLING));
    let old = [
        base(&ca, 3).pem(),
        List::new(&ca, 5).delta_of(3).revoke(&leaked).expires(SystemTime::now() + 10 * MINUTE).pem(),
    ];
    let new = [base(&ca, 6).revoke(&leaked).pem(), List::new(&ca, 7).delta_of(6).pem()];
    for (first, second) in [(0, 1), (1, 0)] {
        let service = Following::start(ca.store(), &old).await;
        service.serve(first, &new[first]).await;
        service.expect(&leaked, &kept).await;
        // The earlier pair will do only until its delta expires.
        service.clock.advance(11 * MINUTE);
        service.ask(&kept).await.says("unavailable", "no current delta CRL fits");
        assert_ne!(service.ask(&leaked).await.reason, "ok");
        service.serve(second, &new[second]).await;
        service.expect(&leaked, &kept).await;
    }
}

#[tokio::test]
async fn an_older_base_or_delta_at_either_url_changes_nothing() {
    let ca = Ca::new(DOMAIN);
    let (leaked, kept) = (ca.svid(BILLING), ca.svid(BILLING));
    let good = [base(&ca, 6).pem(), List::new(&ca, 8).delta_of(6).revoke(&leaked).pem()];
    let expired = List::new(&ca, 4).delta_of(3).expires(SystemTime::now() - MINUTE);
    for replayed in [base(&ca, 3), List::new(&ca, 7).delta_of(6), expired] {
        for url in 0..2 {
            let service = Following::start(ca.store(), &good).await;
            service.serve(url, replayed.pem()).await;
            service.expect(&leaked, &kept).await;
        }
    }
}

#[tokio::test]
async fn another_clusters_base_does_not_stand_in_for_the_one_that_a_delta_needs() {
    let (ca, now) = (Ca::new(DOMAIN), SystemTime::now());
    let (leaked, kept) = (ca.svid(BILLING), ca.svid(BILLING));
    let old_delta = List::new(&ca, 6).delta_of(5).revoke(&leaked).pem();
    let new_delta = List::new(&ca, 8).delta_of(7).issued(now).pem();
    for has_pointer in [false, true] {
        let base = |number| if has_pointer { base(&ca, number) } else { List::new(&ca, number) }.pem();
        let other_cluster = [base(900), List::new(&ca, 901).delta_of(900).pem()];
        let lists = [&[old_delta.clone(), base(5)], &other_cluster[..]].concat();
        let service = Following::start(ca.store(), &lists).await;
        service.serve(0, &new_delta).await;
        service.expect(&leaked, &kept).await;

        let others = Folder::new();
        let service = Watching::new(ca.store().crl_file(others.write("crls", base(5))), &old_delta);
        service.publish(&new_delta);
        service.ask(&leaked).await.is("certificate_revoked");
        service.ask(&kept).await.is("ok");

        // Just after a start, there is no earlier delta.
        let service =
            Following::start(ca.store(), &[&[new_delta.clone(), base(5)], &other_cluster[..]].concat()).await;
        service.ask(&leaked).await.says("unavailable", "needs a base CRL with the number 7");
    }
}

#[tokio::test]
async fn a_hold_on_a_delta_lasts_until_the_next_base_has_come() {
    let ca = Ca::new(DOMAIN);
    let svid = ca.svid(BILLING);
    let held = List::new(&ca, 6).delta_of(5).entry(&svid, CERTIFICATE_HOLD);
    // The last is another cluster's.
    let service =
        Following::start(ca.store(), &[base(&ca, 5).pem(), held.pem(), List::new(&ca, 900).pem()]).await;
    service.serve(1, List::new(&ca, 8).delta_of(7).pem()).await;
    service.ask(&svid).await.is("certificate_revoked");
    for number in [7, 9] {
        service.serve(0, base(&ca, number).pem()).await;
        service.ask(&svid).await.is("ok");
    }
}

#[tokio::test]
async fn a_base_at_the_deltas_url_does_not_hide_that_the_delta_has_expired() {
    let ca = Ca::new(DOMAIN);
    let (base, delta) =
        (List::new(&ca, 5).pem(), List::new(&ca, 6).delta_of(5).expires(SystemTime::now() + MINUTE));
    let web = Ca::new("web.example");
    for server in [StandIn::http().await, StandIn::https(&web.svid("/www")).await] {
        let service = Following::start_with(server, &web, ca.store(), &[base.clone(), delta.pem()]).await;
        service.serve(1, &base).await;
        service.clock.advance(2 * MINUTE);
        service.ask(&ca.svid(BILLING)).await.says("unavailable", "the delta CRL of");
    }
}

#[tokio::test]
async fn after_more_rotations_than_are_kept_the_last_delta_still_counts() {
    let (ca, now) = (Ca::new(DOMAIN), SystemTime::now());
    let (leaked, kept) = (ca.svid(BILLING), ca.svid(BILLING));
    let delta = |base: u32| {
        List::new(&ca, (base + 1).into()).delta_of(base.into()).issued(now - HOUR + base * SECOND)
    };
    let base = List::new(&ca, 140).pem();
    let (url, file) = (
        Following::start(ca.store(), &[base.clone(), delta(1).pem()]).await,
        Watching::new(ca.store(), &base),
    );
    for delta in (2..140).map(delta).chain([delta(140).revoke(&leaked), delta(142)]) {
        url.serve(1, delta.pem()).await;
        file.publish(base.clone() + &delta.pem());
    }
    url.expect(&leaked, &kept).await;
    file.ask(&leaked).await.is("certificate_revoked");
    assert!(url.error().contains("needs a base CRL with the number 142"), "{}", url.error());
}

#[tokio::test]
async fn one_clusters_delta_does_not_complete_anothers_base() {
    let ca = Ca::new(DOMAIN);
    let lists = [base(&ca, 900), base(&ca, 5), List::new(&ca, 6).delta_of(5)].map(|list| list.pem());
    let service = Following::start(ca.store(), &lists).await;
    service.ask(&ca.svid(BILLING)).await.says("unavailable", DELTA_URL);
    service.serve(1, base(&ca, 7).pem()).await;
    service.serve(2, List::new(&ca, 8).delta_of(7).pem()).await;
    service.ask(&ca.svid(BILLING)).await.says("unavailable", DELTA_URL);
}

#[tokio::test]
async fn a_lifted_hold_stays_lifted_while_the_next_base_is_on_its_way() {
    let ca = Ca::new(DOMAIN);
    let svid = ca.svid(BILLING);
    let lists = [
        base(&ca, 5).entry(&svid, CERTIFICATE_HOLD),
        List::new(&ca, 6).delta_of(5).entry(&svid, REMOVE_FROM_CRL),
    ];
    let service = Following::start(ca.store(), &lists.map(|list| list.pem())).await;
    service.serve(1, List::new(&ca, 8).delta_of(7).pem()).await;
    service.ask(&svid).await.is("ok");
}

#[tokio::test]
async fn a_base_from_before_a_restart_is_none_for_a_later_delta() {
    let (ca, now) = (Ca::new(DOMAIN), SystemTime::now());
    let service = Following::start(ca.store(), &[List::new(&ca, 5).pem()]).await;
    service
        .serve(0, List::new(&ca, 1).issued(now).pem() + &List::new(&ca, 6).delta_of(3).issued(now).pem())
        .await;
    service.ask(&ca.svid(BILLING)).await.says("unavailable", "needs a base CRL with the number 3");
}

#[tokio::test]
async fn one_mirror_may_get_the_next_base_before_the_other() {
    let ca = Ca::new(DOMAIN);
    let lists = [base(&ca, 5), base(&ca, 5), List::new(&ca, 6).delta_of(5)].map(|list| list.pem());
    let service = Following::start(ca.store(), &lists).await;
    service.serve(0, base(&ca, 7).pem()).await;
    service.ask(&ca.svid(BILLING)).await.is("ok");
}

#[tokio::test]
async fn a_revocation_does_not_end_with_its_delta_if_the_next_base_never_comes() {
    let ca = Ca::new(DOMAIN);
    let leaked = ca.svid(BILLING);
    let delta = List::new(&ca, 6).delta_of(5).revoke(&leaked).expires(SystemTime::now() + MINUTE);
    let lists = [delta, List::new(&ca, 5), List::new(&ca, 900)].map(|list| list.pem());
    let service = Following::start(ca.store(), &lists).await;
    service.clock.advance(2 * MINUTE);
    service.serve(0, List::new(&ca, 8).delta_of(7).pem()).await;
    service.ask(&leaked).await.says("unavailable", "needs a base CRL with the number 7");
}
