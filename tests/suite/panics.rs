//! A panic in the application's subscriber, recorder or sink ends no work in the background.

use axess::{
    Axess,
    tls::Tls,
    token::{TokenIssuer, Tokens},
    trust::{TlsClient, Trust},
};
use axess_testkit::{Ca, TestIssuer};

use crate::{
    streams::{behind_istio, events_and_upgrades, upgraded},
    support::{log::Log, metrics::BrokenMetrics, net::*, stand_in::StandIn, wire::Wire, *},
};

#[tokio::test]
async fn a_withdrawn_key_and_a_revoked_certificate_are_refused_although_every_report_panics() {
    let (_log, _metrics) = (Log::broken(), ::metrics::set_default_local_recorder(&BrokenMetrics));
    let (ca, old, new) = (Ca::new(DOMAIN), TestIssuer::new(ISSUER), TestIssuer::new(ISSUER));
    let (server, svid) = (StandIn::http().await, ca.svid(BILLING));
    server.serve("/jwks", old.jwks());
    server.serve("/crl", ca.crl().pem());
    let store = ca.store().crl_url(server.at("/crl"), TlsClient::web_pki()).crl_refresh_interval(SECOND / 20);
    let trust = Trust::builder().store(store).build().unwrap();
    let issuer = TokenIssuer::new(ISSUER, API).jwks_url(server.at("/jwks")).refresh_interval(SECOND / 20);
    let axess = Axess::builder(&trust).tokens(Tokens::new().issuer(issuer)).build().unwrap();
    axess.ready().await;

    let errors = || axess.health().sources.iter().filter(|source| source.last_error.is_some()).count();
    server.answer("/jwks", 500, "");
    server.answer("/crl", 500, "");
    eventually("both have failed", async || errors() == 2).await;
    // A key that is skipped, and a list that is kept, are each worth a line in the log.
    server.serve("/jwks", new.jwks().replacen('[', r#"[{"kty":"EC"},"#, 1));
    server.serve("/crl", ca.crl().number(2).revoke(&svid).pem());
    eventually("both are fetched again", async || errors() == 0).await;

    let app = guarded(axess.layer());
    send(&app, from(&svid)).await.is("certificate_revoked");
    send(&app, bearer(old.token("a", API).sign())).await.is("invalid_token");
    send(&app, bearer(new.token("a", API).sign())).await.is("ok");
}

#[tokio::test]
async fn a_ban_cuts_an_upgraded_connection_although_the_sink_panics() {
    let w = World::new();
    let axess = behind_istio(&w).tls(Tls::new(w.ca.svid("/server").identity())).build().unwrap();
    let axess = axess.audit(|event| assert!(event.rejection().is_none(), "the sink is broken"));
    let server = Server::by(Way::AxessServe, &axess, events_and_upgrades(&axess)).await;
    let mut wire = upgraded(&w, &server, &w.billing).await;
    w.ban(BILLING);
    wire.closes().await;
}

#[tokio::test]
async fn a_connection_times_out_although_the_recorder_panics() {
    let (w, _metrics) = (World::new(), ::metrics::set_default_local_recorder(&BrokenMetrics));
    let tls = Tls::new(w.ca.svid("/server").identity()).header_timeout(SECOND / 10);
    let server = Server::of(&w.stack().tls(tls).build().unwrap()).await;
    let mut wire = Wire::connect(&server, &w.ca, None).await;
    wire.write("GET / HT").await;
    wire.closes().await;
}
