//! The forms of revocation list that CAs write, and which of several lists count.

use std::time::SystemTime;

use axess::{Axess, trust::Trust};
use axess_testkit::{Ca, TestClock};

use crate::{crl_writer::*, revocation_lists::Watching, support::*};

/// A stack that watches one file for each of these contents.
pub(crate) fn with_files(ca: &Ca, contents: &[String]) -> Watching {
    let (folder, clock) = (Folder::new(), TestClock::new());
    let paths = contents.iter().enumerate().map(|(index, lists)| folder.write(&index.to_string(), lists));
    let store = paths.fold(ca.store(), |store, path| store.crl_file(path));
    let trust = Trust::builder().clock(clock.clock()).store(store).build().unwrap();
    let axess = Axess::builder(&trust).build().unwrap();
    Watching { app: guarded(axess.layer()), folder, clock, axess }
}

#[tokio::test]
async fn the_lists_of_two_clusters_both_count_in_two_files_or_in_one() {
    let ca = Ca::new(DOMAIN);
    let [east, west, kept] = [(); 3].map(|()| ca.svid(BILLING));
    let (low, high) = (ca.crl().number(5).revoke(&east).pem(), ca.crl().number(900).revoke(&west).pem());
    for files in [vec![low.clone(), high.clone()], vec![format!("{low}{high}")], vec![high + &low]] {
        let service = with_files(&ca, &files);
        service.ask(&east).await.is("certificate_revoked");
        service.ask(&west).await.is("certificate_revoked");
        service.ask(&kept).await.is("ok");
    }
}

#[tokio::test]
async fn one_files_current_list_does_not_stand_in_for_anothers_expired_one() {
    let ca = Ca::new(DOMAIN);
    let short = List::new(&ca, 5).expires(SystemTime::now() + MINUTE);
    let (service, svid) = (with_files(&ca, &[short.pem(), List::new(&ca, 900).pem()]), ca.svid(BILLING));
    service.ask(&svid).await.is("ok");
    service.clock.advance(2 * MINUTE);
    service.ask(&svid).await.says("unavailable", "expired at");
}

#[tokio::test]
async fn only_a_later_list_of_the_same_source_and_scope_lifts_a_hold() {
    let (ca, now) = (Ca::new(DOMAIN), SystemTime::now());
    let svid = ca.svid(BILLING);
    let held = List::new(&ca, 5).entry(&svid, CERTIFICATE_HOLD).pem();
    let beside = |other: List| vec![held.clone() + &other.pem()];
    for (files, reason) in [
        (beside(List::new(&ca, 6)), "ok"),
        (vec![held.clone(), List::new(&ca, 6).pem()], "certificate_revoked"),
        (beside(List::new(&ca, 6).scope(&point("http://ca.invalid/2"))), "certificate_revoked"),
        (beside(List::new(&ca, 6).forged()), "certificate_revoked"),
        (beside(List::new(&ca, 6).issued(now - 2 * HOUR)), "certificate_revoked"),
        (beside(List::new(&ca, 1).issued(now)), "certificate_revoked"),
    ] {
        with_files(&ca, &files).ask(&svid).await.is(reason);
    }
}

#[tokio::test]
async fn what_cas_ordinarily_write_is_applied() {
    let ca = Ca::new(DOMAIN);
    let (leaked, kept) = (ca.svid(BILLING), ca.svid(BILLING));
    let only_leaves = der(0x81, &[0xff]);
    for list in [
        // openssl
        List::version_1(&ca),
        List::new(&ca, 1).scope(&only_leaves),
        // step-ca
        List::new(&ca, 0).scope(&[point("https://ca.invalid/1.0/crl"), only_leaves].concat()),
        List::of_teleport(&ca, 1_800_000_000),
    ] {
        let service = Watching::new(ca.store(), list.entry_with(&leaked, &[]).der());
        service.ask(&leaked).await.is("certificate_revoked");
        service.ask(&kept).await.is("ok");
        let health = service.axess.health();
        assert!(health.ready && health.sources[1].last_error.is_none(), "{health:?}");
    }
}

#[tokio::test]
async fn a_long_list_is_applied() {
    let ca = Ca::new(DOMAIN);
    let leaked = ca.svid(BILLING);
    let service = Watching::new(ca.store(), List::new(&ca, 1).padded(100_000).revoke(&leaked).der());
    service.ask(&leaked).await.is("certificate_revoked");
    service.ask(&ca.svid(BILLING)).await.is("ok");
}

#[test]
fn a_list_that_might_be_misread_fails_the_start() {
    let (ca, folder) = (Ca::new(DOMAIN), Folder::new());
    let (list, svid) = (|| List::new(&ca, 1), ca.svid(BILLING));
    let unknown = b"\x2a\x03\x04";
    for (list, fault) in [
        (list().scope(&der(0x84, &[0xff])), "it is an indirect CRL"),
        (list().entry_with(&svid, &extension(b"\x55\x1d\x1d", true, b"\x30\0")), "it is an indirect CRL"),
        (list().scope(&der(0x83, &[6, 0x40])), "only for some reasons"),
        (list().scope(&der(0x85, &[0xff])), "or for attribute certificates"),
        (list().scope(&der(0xa0, &der(0xa1, b"\x30\0"))), "extension 2.5.29.28 cannot be read"),
        (list().extension(unknown, true, b"\x05\0"), "critical extension 1.2.3.4"),
        (list().entry_with(&svid, &extension(unknown, true, b"\x05\0")), "critical extension 1.2.3.4"),
        (list().extension(b"\x55\x1d\x1b", false, b"\x05\0"), "extension 2.5.29.27 cannot be read"),
        (list().delta_of(1).delta_of(2), "repeats an extension"),
        (List::version_1(&ca).delta_of(1), "delta CRL with no CRL number"),
    ] {
        fails(Trust::builder().store(ca.store().crl_file(folder.write("crl", list.der()))).build(), fault);
    }
}

#[tokio::test]
async fn a_file_keeps_its_revocations_after_the_numbering_restarts() {
    let (ca, now) = (Ca::new(DOMAIN), std::time::SystemTime::now());
    let [before, after, kept] = [(); 3].map(|()| ca.svid(BILLING));
    let service = Watching::new(ca.store(), List::new(&ca, 900).revoke(&before).expires(now + MINUTE).pem());
    for number in [1, 2, 900] {
        service.publish(List::new(&ca, number).issued(now).revoke(&after).pem());
        for (svid, reason) in
            [(&before, "certificate_revoked"), (&after, "certificate_revoked"), (&kept, "ok")]
        {
            service.ask(svid).await.is(reason);
        }
    }
    service.clock.advance(2 * MINUTE);
    service.ask(&before).await.is("ok");
}
