//! Revocation lists from URLs, where anybody on the way can choose the answer.

use std::time::SystemTime;

use axess::{
    Axess, Limits,
    trust::{Bundle, TlsClient, Trust, TrustStore},
};
use axess_testkit::{Ca, Svid, TestClock};

use crate::{
    crl_writer::*,
    support::{stand_in::StandIn, *},
};

/// A stack whose one store fetches `/0`, `/1` and so on, by default over plain HTTP.
pub(crate) struct Following {
    pub(crate) clock: TestClock,
    server: StandIn,
    axess: Axess,
}

impl Following {
    pub(crate) async fn start(store: TrustStore, bodies: &[String]) -> Self {
        Self::start_with(StandIn::http().await, &Ca::new("web"), store, bodies).await
    }

    pub(crate) async fn start_with(
        server: StandIn,
        web: &Ca,
        mut store: TrustStore,
        bodies: &[String],
    ) -> Self {
        let clock = TestClock::new();
        for (url, body) in bodies.iter().enumerate() {
            server.serve(&format!("/{url}"), body);
            store = store.crl_url(server.at(&format!("/{url}")), TlsClient::private_ca(web.pem()));
        }
        let mut limits = Limits::default();
        limits.document_bytes = 100_000;
        let trust = Trust::builder().clock(clock.clock()).limits(limits);
        let trust = trust.store(store.crl_refresh_interval(SECOND / 100)).build().unwrap();
        let axess = Axess::builder(&trust).build().unwrap();
        eventually("the lists have loaded", async || axess.health().ready).await;
        Self { clock, server, axess }
    }

    /// Returns once the body has been applied.
    pub(crate) async fn serve(&self, url: usize, body: impl ToString) {
        let path = format!("/{url}");
        self.server.serve(&path, body);
        let before = self.server.asked(&path).len();
        eventually("it has been applied", async || self.server.asked(&path).len() > before + 1).await;
    }

    pub(crate) async fn ask(&self, svid: &Svid) -> Seen {
        send(&guarded(self.axess.layer()), from(svid)).await
    }

    pub(crate) async fn expect(&self, revoked: &Svid, admitted: &Svid) {
        self.ask(revoked).await.is("certificate_revoked");
        self.ask(admitted).await.is("ok");
    }

    pub(crate) fn error(&self) -> String {
        self.axess.health().sources.into_iter().filter_map(|source| source.last_error).collect()
    }
}

/// Lists in the CA's name that fill the room for those which cannot be verified.
async fn flood(service: &Following, ca: &Ca) {
    for number in 1000..1007 {
        service.serve(0, List::new(ca, number).issued(SystemTime::now()).padded(3000).forged().pem()).await;
    }
}

#[tokio::test]
async fn the_lists_of_two_urls_both_count() {
    let ca = Ca::new(DOMAIN);
    let [east, west, kept] = [(); 3].map(|()| ca.svid(BILLING));
    let low = List::new(&ca, 5).revoke(&east).expires(SystemTime::now() + MINUTE);
    let service = Following::start(ca.store(), &[low.pem(), List::new(&ca, 900).revoke(&west).pem()]).await;
    service.expect(&east, &kept).await;
    service.expect(&west, &kept).await;
    service.serve(0, List::new(&ca, 6).forged().pem()).await;
    service.clock.advance(2 * MINUTE);
    service.ask(&kept).await.says("unavailable", "expired at");
}

#[tokio::test]
async fn after_the_numbering_restarts_the_old_and_the_new_list_both_count() {
    let (ca, now) = (Ca::new(DOMAIN), SystemTime::now());
    let [before, after, kept] = [(); 3].map(|()| ca.svid(BILLING));
    let old = List::new(&ca, 900).revoke(&before).expires(now + MINUTE).pem();
    let service = Following::start(ca.store(), std::slice::from_ref(&old)).await;
    let restarted = List::new(&ca, 1).issued(now).revoke(&after).pem();
    // The new numbers catch up with the old ones.
    let caught_up = List::new(&ca, 900).issued(now + SECOND).revoke(&after).pem();
    for body in [&restarted, &old, &restarted, &caught_up] {
        service.serve(0, body).await;
        service.expect(&before, &kept).await;
        service.expect(&after, &kept).await;
    }
    service.clock.advance(2 * MINUTE);
    service.expect(&after, &kept).await;
    assert_eq!(service.error(), "");
}

#[tokio::test]
async fn a_list_that_was_signed_for_next_month_lifts_no_revocation_today() {
    let ca = Ca::new(DOMAIN);
    let (leaked, kept) = (ca.svid(BILLING), ca.svid(BILLING));
    let service = Following::start(ca.store(), &[List::new(&ca, 1).revoke(&leaked).pem()]).await;
    let next_month = SystemTime::now() + 30 * 24 * HOUR;
    service.serve(0, List::new(&ca, 2).issued(next_month).expires(next_month + HOUR).pem()).await;
    service.expect(&leaked, &kept).await;
}

#[tokio::test]
async fn a_list_from_a_clock_that_was_put_back_takes_over_when_the_earlier_one_expires() {
    let (ca, now) = (Ca::new(DOMAIN), SystemTime::now());
    let service =
        Following::start(ca.store(), &[List::new(&ca, 1).issued(now).expires(now + MINUTE).pem()]).await;
    service.serve(0, List::new(&ca, 2).pem()).await;
    service.clock.advance(2 * MINUTE);
    service.ask(&ca.svid(BILLING)).await.is("ok");
}

#[tokio::test]
async fn the_list_from_before_a_restart_does_not_hide_that_the_new_one_has_expired() {
    let (ca, now) = (Ca::new(DOMAIN), SystemTime::now());
    let service = Following::start(ca.store(), &[List::new(&ca, 900).pem()]).await;
    service.serve(0, List::new(&ca, 1).issued(now).expires(now + MINUTE).pem()).await;
    service.clock.advance(2 * MINUTE);
    service.ask(&ca.svid(BILLING)).await.says("unavailable", "expired at");
}

#[tokio::test]
async fn a_replay_neither_lifts_a_hold_nor_brings_one_back() {
    let (ca, now) = (Ca::new(DOMAIN), SystemTime::now());
    let svid = ca.svid(BILLING);
    let numbered = [1, 2, 3].map(|number| List::new(&ca, number));
    let only_dated = [3, 2, 1].map(|age| List::version_1(&ca).issued(now - age * MINUTE));
    for [first, second, third] in [numbered, only_dated] {
        let [first, held, lifted] =
            [first, second.entry(&svid, CERTIFICATE_HOLD), third].map(|list| list.pem());
        let service = Following::start(ca.store(), std::slice::from_ref(&held)).await;
        for (body, reason) in [(first, "certificate_revoked"), (lifted, "ok"), (held, "ok")] {
            service.serve(0, body).await;
            service.ask(&svid).await.is(reason);
        }
    }
}

#[tokio::test]
async fn nothing_displaces_a_list_that_no_caller_has_needed_yet() {
    let root = Ca::new(DOMAIN);
    // Only a caller shows the intermediate's key.
    for ca in [root.clone(), root.certificate().issue_intermediate()] {
        let (leaked, kept) = (ca.svid(BILLING), ca.svid(BILLING));
        let good = List::new(&ca, 2).revoke(&leaked).pem();
        let service = Following::start(root.store().danger_allow_missing_crl(), &[good]).await;
        let forged = List::new(&ca, 99).revoke(&kept).forged();
        for (body, error) in [
            (forged.pem(), ""),
            (forged.clone().expires(SystemTime::now() - MINUTE).pem(), ""),
            ((0..40).map(|_| forged.clone().forged().pem()).collect(), ""),
            (forged.pem().repeat(129), "more than 128 CRLs"),
            (Ca::new(DOMAIN).crl().number(99).pem(), ""),
            (String::new(), "no CRL"),
            (List::new(&ca, 3).padded(5000).pem(), "document_bytes"),
            (List::of_teleport(&ca, 3).pem(), "has no nextUpdate"),
            (List::new(&ca, 1).pem(), ""),
        ] {
            service.serve(0, body).await;
            assert!(service.error().contains(error), "{}", service.error());
            assert!(service.axess.health().ready);
        }
        service.expect(&leaked, &kept).await;
    }
}

#[tokio::test]
async fn a_flood_does_nothing_to_a_ca_whose_key_is_known() {
    let root = Ca::new(DOMAIN);
    let issuer = root.certificate().issue_intermediate();
    let (leaked, kept) = (issuer.svid(BILLING), issuer.svid(BILLING));
    let bodies = [List::new(&issuer, 2).revoke(&leaked).pem(), root.crl().pem()];
    let configured = Following::start(root.store().intermediates(kept.chain()[1].to_vec()), &bodies).await;
    let bundled = root.store().bundle(Bundle::parse(&kept.chain()[1]).unwrap());
    let bundled = Following::start(bundled, &bodies).await;
    let shown = Following::start(root.store(), &bodies).await;
    shown.ask(&kept).await.is("ok");
    for service in [configured, bundled, shown] {
        flood(&service, &issuer).await;
        service.serve(0, List::new(&issuer, 1).pem()).await;
        service.expect(&leaked, &kept).await;
    }
}

#[tokio::test]
async fn a_flood_that_pushes_out_an_unverified_list_lifts_no_revocation() {
    let (root, now) = (Ca::new(DOMAIN), SystemTime::now());
    let issuer = root.certificate().issue_intermediate();
    let (leaked, kept) = (issuer.svid(BILLING), issuer.svid(BILLING));
    let old = List::new(&issuer, 1).pem();
    let service = Following::start(root.store(), &[old.clone(), root.crl().pem()]).await;
    flood(&service, &issuer).await;
    service.serve(0, List::new(&issuer, 2).issued(now).padded(3000).revoke(&leaked).pem()).await;
    service.serve(0, old).await;
    service.ask(&leaked).await.says("unavailable", "add the CA to intermediates_file");
    service.serve(0, List::new(&issuer, 3).issued(now + MINUTE).revoke(&leaked).pem()).await;
    service.expect(&leaked, &kept).await;
}

#[tokio::test]
async fn a_ca_that_has_had_no_caller_through_many_lists_is_admitted() {
    let (root, now) = (Ca::new(DOMAIN), SystemTime::now());
    let issuer = root.certificate().issue_intermediate();
    let service = Following::start(root.store(), &[issuer.crl().pem(), root.crl().pem()]).await;
    for number in 2..10 {
        let list = List::new(&issuer, number.into()).issued(now - HOUR + number * MINUTE);
        service.serve(0, list.padded(3000).pem()).await;
    }
    service.ask(&issuer.svid(BILLING)).await.is("ok");
}

#[tokio::test]
async fn a_strangers_list_does_not_make_a_cas_own_count_as_missing() {
    let (ca, stranger) = (Ca::new(DOMAIN), Ca::new("stranger.example").crl().pem());
    let (leaked, kept) = (ca.svid(BILLING), ca.svid(BILLING));
    let service =
        Following::start(ca.store().danger_allow_missing_crl(), std::slice::from_ref(&stranger)).await;
    service.ask(&leaked).await.says("unavailable", "has given no CRL that a known CA has signed");

    service.serve(0, List::new(&ca, 1).revoke(&leaked).expires(SystemTime::now() + MINUTE).pem()).await;
    service.clock.advance(2 * MINUTE);
    service.serve(0, stranger).await;
    service.ask(&leaked).await.is("certificate_revoked");
    service.ask(&kept).await.says("unavailable", "expired at");
    assert!(service.error().contains("expired at"), "{}", service.error());
}

#[tokio::test]
async fn an_old_list_at_another_cas_url_shadows_nothing() {
    let root = Ca::new(DOMAIN);
    let issuer = root.certificate().issue_intermediate();
    let (leaked, kept) = (issuer.svid(BILLING), issuer.svid(BILLING));
    let bodies = [root.crl().pem(), List::new(&issuer, 2).revoke(&leaked).pem()];
    let service = Following::start(root.store(), &bodies).await;
    let old = List::new(&issuer, 1).entry(&kept, CERTIFICATE_HOLD).expires(SystemTime::now() - MINUTE);
    for body in [&old.pem(), &bodies[0]] {
        service.serve(0, body).await;
        service.expect(&leaked, &kept).await;
    }
}

#[tokio::test]
async fn a_redirect_may_stay_on_plain_http_only_on_the_same_host() {
    let (ca, mirror) = (Ca::new(DOMAIN), StandIn::http().await);
    let (leaked, kept) = (ca.svid(BILLING), ca.svid(BILLING));
    mirror.serve("/crl", ca.crl().number(2).revoke(&leaked).pem());
    let service = Following::start(ca.store(), &[ca.crl().pem()]).await;
    service.server.answer("/0", 302, mirror.at("/crl").replace("127.0.0.1", "localhost"));
    eventually("it is refused", async || service.error().contains("plain HTTP on another host")).await;
    assert!(mirror.asked("/crl").is_empty());
    service.server.answer("/0", 302, mirror.at("/crl"));
    eventually("it is followed", async || service.error().is_empty()).await;
    service.expect(&leaked, &kept).await;
}

#[tokio::test]
async fn a_cas_own_list_does_not_displace_the_one_that_revokes_it() {
    let root = Ca::new(DOMAIN);
    let issuer = root.certificate().issue_intermediate();
    let (svid, own) = (issuer.svid(BILLING), issuer.crl().pem());
    let store = root.store().bundle(Bundle::parse(&svid.chain()[1]).unwrap());
    let service = Following::start(store, std::slice::from_ref(&own)).await;
    service.serve(0, root.crl().revoke_intermediate(&issuer).pem()).await;
    service.ask(&svid).await.says("certificate_revoked", "the CA");
    service.serve(0, own).await;
    service.ask(&svid).await.says("certificate_revoked", "the CA");
}

#[tokio::test]
async fn no_later_answer_at_an_absent_issuers_own_url_lifts_a_revocation() {
    let root = Ca::new(DOMAIN);
    let issuer = root.certificate().issue_intermediate();
    let svid = issuer.svid(BILLING);
    let store = root.store().bundle(Bundle::parse(&svid.chain()[1]).unwrap());
    let bodies = [root.crl().number(2).revoke_intermediate(&issuer).pem(), issuer.crl().pem()];
    let service = Following::start(store, &bodies).await;
    service.serve(0, root.crl().number(3).pem()).await;
    service.ask(&svid).await.says("certificate_revoked", "the CA");
}

#[tokio::test]
async fn a_hold_on_a_bundled_intermediate_ends_when_the_list_that_had_it_expires() {
    let root = Ca::new(DOMAIN);
    let issuer = root.certificate().issue_intermediate();
    let svid = issuer.svid(BILLING);
    let store = root.store().bundle(Bundle::parse(&svid.chain()[1]).unwrap());
    let held = List::new(&root, 1).hold_issuer_of(&svid).expires(SystemTime::now() + MINUTE);
    let service = Following::start(store, &[held.pem(), issuer.crl().pem()]).await;
    service.serve(0, List::new(&root, 2).pem()).await;
    service.ask(&svid).await.says("certificate_revoked", "the CA");
    service.clock.advance(2 * MINUTE);
    service.ask(&svid).await.is("ok");
}

#[tokio::test]
async fn only_over_https_can_a_url_go_on_to_another_ca_and_leave_a_delta_behind() {
    let (root, web) = (Ca::new(DOMAIN), Ca::new("web.example"));
    let old = root.certificate().issue_intermediate();
    let delta = List::new(&old, 2).delta_of(1).expires(SystemTime::now() + MINUTE);
    for (server, reason) in
        [(StandIn::https(&web.svid("/www")).await, "ok"), (StandIn::http().await, "unavailable")]
    {
        let bodies = [delta.pem(), List::new(&old, 1).pem(), root.crl().pem()];
        let service = Following::start_with(server, &web, root.store(), &bodies).await;
        service.serve(0, root.crl().pem()).await;
        service.clock.advance(2 * MINUTE);
        service.ask(&old.svid(BILLING)).await.is(reason);
    }
}

#[tokio::test]
async fn copies_of_a_list_with_other_signatures_are_kept_once() {
    let ca = Ca::new(DOMAIN);
    let list = List::new(&ca, 1);
    let service = Following::start(ca.store(), &[(0..40).map(|_| list.pem()).collect()]).await;
    let log = log::Log::start();
    service.serve(0, list.forged().pem()).await;
    assert_eq!(log.warnings().iter().filter(|line| line.contains("keeping a CRL")).count(), 1);
}
