//! The rules of `docs/architecture.md`, applied to certificate revocation lists.

use axess::{Axess, trust::Trust, workload::PeerCertChain};
use axess_testkit::Ca;

use crate::{revocation_lists::Watching, support::*};

#[tokio::test]
async fn rule_01_a_list_that_the_ca_has_not_signed_counts_for_nothing() {
    let (ca, stranger) = (Ca::new(DOMAIN), Ca::new(DOMAIN));
    let (kept, leaked) = (ca.svid(BILLING), ca.svid(BILLING));
    let lists = ca.crl().revoke(&leaked).pem() + &stranger.crl().number(9).revoke(&kept).pem();
    let service = Watching::new(ca.store(), lists);
    service.ask(&kept).await.is("ok");
    service.ask(&leaked).await.is("certificate_revoked");
}

#[tokio::test]
async fn rule_04_a_revoked_certificate_is_not_excused_by_a_token_or_an_optional_layer() {
    let (w, folder) = (World::new(), Folder::new());
    let store = w.ca.store().crl_file(folder.write("crls", w.ca.crl().revoke(&w.billing).pem()));
    let axess = Axess::builder(&Trust::builder().store(store).build().unwrap()).tokens(w.tokens());
    let app = guarded(axess.build().unwrap().layer().optional());
    let token = w.ca.jwt_svid(BILLING, API).bearer();
    send(&app, anonymous().header("authorization", &token)).await.is("ok");
    send(&app, from(&w.billing)).await.is("certificate_revoked");
    send(&app, from(&w.billing).header("authorization", &token)).await.is("certificate_revoked");
}

#[tokio::test]
async fn rule_05_one_domains_lists_do_not_serve_another() {
    let (ours, partner, folder) = (Ca::new(DOMAIN), Ca::new("partner.example.org"), Folder::new());
    let both = folder.write("both", ours.crl().pem() + &partner.crl().pem());
    let only_ours = folder.write("ours", ours.crl().pem());
    let trust =
        Trust::builder().store(ours.store().crl_file(both)).store(partner.store().crl_file(only_ours));
    let app = app_of(Axess::builder(&trust.build().unwrap()));
    send(&app, from(&ours.svid(BILLING))).await.is("ok");
    send(&app, from(&partner.svid(BILLING))).await.says("unavailable", "there is no CRL of");
}

#[tokio::test]
async fn rule_06_a_new_list_applies_to_a_connection_that_is_already_verified() {
    let ca = Ca::new(DOMAIN);
    let (svid, service) = (ca.svid(BILLING), Watching::new(ca.store(), ca.crl().pem()));
    let connection = PeerCertChain::unverified(svid.chain());
    let ask = || send(&service.app, anonymous().extension(connection.clone()));
    ask().await.is("ok");
    ask().await.is("ok");
    service.publish(ca.crl().number(2).revoke(&svid).pem());
    ask().await.is("certificate_revoked");
}

#[tokio::test]
async fn rule_10_an_empty_or_cut_file_lifts_no_revocation() {
    let ca = Ca::new(DOMAIN);
    let (kept, leaked) = (ca.svid(BILLING), ca.svid(BILLING));
    let service = Watching::new(ca.store(), ca.crl().revoke(&leaked).pem());
    let later = ca.crl().number(2).der();
    for (content, fault) in [(&[][..], "no CRL"), (&later[..later.len() - 1], "cut short")] {
        service.folder.write("crls", content);
        fails(service.axess.reload(), fault);
        service.ask(&leaked).await.is("certificate_revoked");
        service.ask(&kept).await.is("ok");
    }
}

#[tokio::test]
async fn rule_13_without_a_current_list_nobody_is_assumed_to_be_unrevoked() {
    let root = Ca::new(DOMAIN);
    let list = root.crl().next_update(std::time::SystemTime::now() + MINUTE);
    let (direct, nested) = (root.svid(BILLING), root.certificate().issue_intermediate().svid(BILLING));
    let service = Watching::new(root.store(), list.pem());
    service.ask(&direct).await.is("ok");
    service.ask(&nested).await.says("unavailable", "there is no CRL of");
    service.clock.advance(2 * MINUTE);
    service.ask(&direct).await.says("unavailable", "expired at");
}
