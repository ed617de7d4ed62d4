//! Certificate revocation lists, from files and URLs.

use axess::{
    Axess,
    terminator::{HeaderFormat, Terminator},
    tls::{ClientCertificates, Tls},
    trust::{Bundle, TlsClient, Trust, TrustStore},
    workload::PeerCertChain,
};
use axess_testkit::{Ca, Svid, TestClock};
use axum::Router;
use rcgen::{
    CertificateParams, CertificateRevocationListParams, CrlDistributionPoint, CrlIssuingDistributionPoint,
    CrlScope, IsCa, Issuer, KeyIdMethod, KeyPair, KeyUsagePurpose, SanType,
};

use crate::{
    crl_writer::{CERTIFICATE_HOLD, List},
    support::{net::*, stand_in::StandIn, *},
};

/// A stack whose one store watches the file `crls`.
pub(crate) struct Watching {
    pub(crate) folder: Folder,
    pub(crate) clock: TestClock,
    pub(crate) axess: Axess,
    pub(crate) app: Router,
}

impl Watching {
    pub(crate) fn new(store: TrustStore, lists: impl AsRef<[u8]>) -> Self {
        let (folder, clock) = (Folder::new(), TestClock::new());
        let trust = Trust::builder().clock(clock.clock()).store(store.crl_file(folder.write("crls", lists)));
        let axess = Axess::builder(&trust.build().unwrap()).build().unwrap();
        Self { app: guarded(axess.layer()), folder, clock, axess }
    }

    pub(crate) fn publish(&self, lists: impl AsRef<[u8]>) {
        self.folder.write("crls", lists);
        self.axess.reload().unwrap();
    }

    pub(crate) async fn ask(&self, svid: &Svid) -> Seen {
        send(&self.app, from(svid)).await
    }
}

#[tokio::test]
async fn a_revoked_leaf_or_intermediate_is_refused_however_the_lists_were_saved() {
    let root = Ca::new(DOMAIN);
    let [good, bad] = [(); 2].map(|()| root.certificate().issue_intermediate());
    let (kept, leaked, orphan) = (good.svid(BILLING), good.svid(BILLING), bad.svid(BILLING));
    let lists = [root.crl().revoke_intermediate(&bad), good.crl().revoke(&leaked)];
    let pem: String = lists.iter().map(|list| list.pem()).collect();
    for saved in as_saved(&pem).into_iter().chain([lists.iter().flat_map(|list| list.der()).collect()]) {
        let service = Watching::new(root.store(), saved);
        service.ask(&kept).await.is("ok");
        assert_eq!(
            service.ask(&leaked).await.says("certificate_revoked", "the leaf with the serial").status,
            401
        );
        // The revoked CA has no list, and that does not hide its revocation.
        service.ask(&orphan).await.says("certificate_revoked", "the CA");
    }
}

#[tokio::test]
async fn an_intermediate_in_the_bundle_is_revoked_too() {
    let root = Ca::new(DOMAIN);
    let issuer = root.certificate().issue_intermediate();
    let svid = issuer.svid(BILLING);
    let service =
        Watching::new(root.store().bundle(Bundle::parse(&svid.chain()[1]).unwrap()), issuer.crl().pem());
    service.ask(&svid).await.is("ok");
    service.publish(issuer.crl().pem() + &root.crl().revoke_intermediate(&issuer).pem());
    service.ask(&svid).await.says("certificate_revoked", "the CA");
}

#[tokio::test]
async fn the_lists_of_every_ca_above_a_bundled_intermediate_count() {
    let root = Ca::new(DOMAIN);
    let [middle, namesake] = [(); 2].map(|()| root.certificate().common_name("middle").issue_intermediate());
    let issuer = middle.certificate().issue_intermediate();
    let svid = issuer.svid(BILLING);
    let whole = root.store().bundle(Bundle::parse(svid.chain_pem() + &root.pem()).unwrap());
    let service = Watching::new(whole, issuer.crl().pem() + &middle.crl().pem());
    service.ask(&svid).await.says("unavailable", "there is no CRL of");
    service
        .publish(issuer.crl().pem() + &middle.crl().pem() + &root.crl().revoke_intermediate(&middle).pem());
    service.ask(&svid).await.says("certificate_revoked", "CN=middle");

    // Without its issuer in the bundle, no list can be verified, so none may replace another.
    let alone = root.store().bundle(Bundle::parse(&svid.chain()[1]).unwrap());
    let lists = [
        issuer.crl(),
        middle.crl().revoke_intermediate(&issuer),
        middle.crl().number(2),
        namesake.crl().number(3),
    ];
    Watching::new(alone, lists.map(|list| list.pem()).concat()).ask(&svid).await.is("certificate_revoked");
}

#[tokio::test]
async fn a_list_may_spell_its_issuer_differently_and_cannot_revoke_a_namesake_root() {
    let name = |text: rcgen::DnValue| {
        let mut params = CertificateParams::default();
        params.distinguished_name.push(rcgen::DnType::CommonName, text);
        (params.is_ca, params.serial_number) =
            (IsCa::Ca(rcgen::BasicConstraints::Unconstrained), Some(2.into()));
        params
    };
    let keys = [(); 2].map(|()| KeyPair::generate().unwrap());
    let (mut bundle, mut lists, mut leaves) = (String::new(), String::new(), Vec::new());
    for (key, revoked) in keys.iter().zip([2_u64, 3]) {
        bundle += &name("Mesh CA".into()).self_signed(key).unwrap().pem();
        let mut leaf = workload();
        leaf.serial_number = Some(3.into());
        let issuer = Issuer::new(name("Mesh CA".into()), key);
        leaves.push(leaf.signed_by(&KeyPair::generate().unwrap(), &issuer).unwrap().der().clone());
        let mut list = empty_list();
        list.revoked_certs.push(rcgen::RevokedCertParams {
            serial_number: revoked.into(),
            revocation_time: list.this_update,
            reason_code: None,
            invalidity_date: None,
        });
        let respelt = name(rcgen::DnValue::PrintableString("mesh  ca".try_into().unwrap()));
        lists += &list.signed_by(&Issuer::new(respelt, key)).unwrap().pem().unwrap();
    }
    let service =
        Watching::new(TrustStore::new(DOMAIN.parse().unwrap()).bundle(Bundle::parse(bundle).unwrap()), lists);
    for (leaf, reason) in leaves.into_iter().zip(["ok", "certificate_revoked"]) {
        send(&service.app, anonymous().extension(PeerCertChain::unverified(vec![leaf]))).await.is(reason);
    }
}

#[tokio::test]
async fn a_later_list_replaces_one_that_names_the_same_key_in_another_way() {
    let (mut ca, key) = (CertificateParams::default(), KeyPair::generate().unwrap());
    ca.is_ca = IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
    let bundle = Bundle::parse(ca.self_signed(&key).unwrap().der()).unwrap();
    let issuer = Issuer::new(ca, &key);
    let leaf = workload().signed_by(&KeyPair::generate().unwrap(), &issuer).unwrap().der().clone();
    let mut later = empty_list();
    (later.crl_number, later.key_identifier_method) = (2.into(), KeyIdMethod::Sha384);
    later.next_update = rcgen::date_time_ymd(2020, 1, 2);
    let lists = [empty_list(), later].map(|list| list.signed_by(&issuer).unwrap().pem().unwrap());
    let service = Watching::new(TrustStore::new(DOMAIN.parse().unwrap()).bundle(bundle), lists.concat());
    let request = anonymous().extension(PeerCertChain::unverified(vec![leaf]));
    send(&service.app, request).await.says("unavailable", "expired at");
}

pub(crate) fn workload() -> CertificateParams {
    let mut leaf = CertificateParams::default();
    leaf.subject_alt_names = vec![SanType::URI(format!("spiffe://{DOMAIN}/a").try_into().unwrap())];
    leaf.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    leaf
}

fn empty_list() -> CertificateRevocationListParams {
    CertificateRevocationListParams {
        this_update: rcgen::date_time_ymd(2020, 1, 1),
        next_update: rcgen::date_time_ymd(2999, 1, 1),
        crl_number: 1.into(),
        issuing_distribution_point: None,
        revoked_certs: Vec::new(),
        key_identifier_method: KeyIdMethod::Sha256,
    }
}

#[tokio::test]
async fn a_revocation_reaches_open_connections_forwarded_certificates_and_handshakes() {
    let (ca, folder) = (Ca::new(DOMAIN), Folder::new());
    let (svid, own) = (ca.svid(BILLING), ca.svid("/server"));
    let trust =
        Trust::builder().store(ca.store().crl_file(folder.write("crls", ca.crl().pem()))).build().unwrap();
    let tls = Tls::new(own.identity());
    let direct = Axess::builder(&trust).tls(tls.clone()).build().unwrap();
    let verifying = Axess::builder(&trust).tls(tls.client_certificates(ClientCertificates::Verify));
    let (server, strict) = (Server::of(&direct).await, Server::of(&verifying.build().unwrap()).await);
    let mesh = app_of(Axess::builder(&trust).terminator(Terminator::new(HeaderFormat::envoy()).token(GATE)));
    let (pooled, vouched) = (client(&ca, Some(&svid)), PeerCertChain::danger_already_verified(svid.chain()));
    let reasons = async || {
        [
            fetch(pooled.get(server.https())).await,
            send(&mesh, gated().header(XFCC, svid.xfcc_with_cert())).await,
            send(&guarded(direct.layer()), anonymous().extension(vouched.clone())).await,
        ]
        .map(|seen| seen.reason)
    };
    assert_eq!(reasons().await, ["ok"; 3]);
    fetch(client(&ca, Some(&svid)).get(strict.https())).await.is("ok");

    folder.replace("crls", ca.crl().revoke(&svid).revoke(&own).pem());
    eventually("the watch has seen the new list", async || reasons().await == ["certificate_revoked"; 3])
        .await;
    assert_eq!(fetch(pooled.get(server.https())).await.headers["connection"], "close");
    fetch(client(&ca, Some(&svid)).get(strict.https())).await.is("no_answer");
    let calling = TlsClient::spiffe(&trust, ca.id("/server").parse().unwrap());
    fetch(client_with(&calling, "h2").get(server.https())).await.says("no_answer", "certificate_revoked");
}

#[tokio::test]
async fn a_terminator_that_forwards_no_certificate_cannot_be_believed() {
    let ca = Ca::new(DOMAIN);
    let service = Watching::new(ca.store(), ca.crl().pem());
    let behind =
        |format| Axess::builder(service.axess.trust()).terminator(Terminator::new(format).token(GATE));
    send(&app_of(behind(HeaderFormat::istio())), gated().header(XFCC, ca.svid(BILLING).xfcc()))
        .await
        .says("untrusted_chain", "has CRLs, but the terminator sent no certificate");
    fails(behind(HeaderFormat::istio_waypoint()).build(), "no certificate to look up in a CRL");
}

#[tokio::test]
async fn an_expired_list_admits_nobody_and_still_revokes() {
    let ca = Ca::new(DOMAIN);
    let (kept, leaked) = (ca.svid(BILLING), ca.svid(BILLING));
    let list = ca.crl().revoke(&leaked).next_update(std::time::SystemTime::now() + MINUTE);
    let service = Watching::new(ca.store().danger_allow_missing_crl(), list.pem());
    let connection = PeerCertChain::unverified(kept.chain());
    send(&service.app, anonymous().extension(connection.clone())).await.is("ok");

    service.clock.advance(2 * MINUTE);
    send(&service.app, anonymous().extension(connection.clone())).await.says("unavailable", "expired at");
    service.ask(&leaked).await.is("certificate_revoked");
    let health = service.axess.health();
    assert!(
        !health.ready && health.sources[1].last_error.as_ref().unwrap().contains("the CRL of"),
        "{health:?}"
    );

    service.publish(list.pem() + &ca.crl().number(2).pem());
    send(&service.app, anonymous().extension(connection)).await.is("ok");
    let health = service.axess.health();
    assert!(health.ready && health.sources[1].last_error.is_none(), "{health:?}");
}

#[tokio::test]
async fn a_missing_list_refuses_unless_allowed_and_a_badly_signed_one_always_does() {
    let root = Ca::new(DOMAIN);
    let [issuer, namesake] = [(); 2].map(|()| root.certificate().common_name("mesh").issue_intermediate());
    let svid = issuer.svid(BILLING);
    for only_one in [root.crl(), issuer.crl()] {
        Watching::new(root.store(), only_one.pem())
            .ask(&svid)
            .await
            .says("unavailable", "there is no CRL of");
        Watching::new(root.store().danger_allow_missing_crl(), only_one.pem()).ask(&svid).await.is("ok");
    }
    let mut damaged = issuer.crl().der();
    *damaged.last_mut().unwrap() ^= 1;
    for forged in [damaged, namesake.crl().der()] {
        let service = Watching::new(root.store().danger_allow_missing_crl(), forged);
        service.ask(&svid).await.says("unavailable", "good signature");
    }
}

#[tokio::test]
async fn lists_are_chosen_by_key_and_number_in_any_order() {
    let root = Ca::new(DOMAIN);
    let [old, new] = [(); 2].map(|()| root.certificate().common_name("mesh").issue_intermediate());
    let [released, leaked, of_new] = [&old, &old, &new].map(|ca| ca.svid(BILLING));
    let mut lists = [
        List::new(&root, 1),
        List::new(&old, 255).entry(&released, CERTIFICATE_HOLD),
        List::new(&old, 256).revoke(&leaked),
        // Another key of the same name can neither replace these lists nor add to them.
        List::new(&new, 999).revoke(&released),
    ];
    for _ in 0..lists.len() {
        lists.rotate_left(1);
        let service = Watching::new(root.store(), lists.iter().map(|list| list.pem()).collect::<String>());
        service.ask(&released).await.is("ok");
        service.ask(&of_new).await.is("ok");
        service.ask(&leaked).await.is("certificate_revoked");
    }
}

#[tokio::test]
async fn a_list_counts_only_for_its_own_partition_and_from_a_ca_that_may_sign_lists() {
    let named = StandIn::http().await;
    let point = |path: &str| CrlDistributionPoint { uris: vec![named.at(path)] };
    let (mut ca, ca_key) = (CertificateParams::default(), KeyPair::generate().unwrap());
    ca.is_ca = IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
    let mut leaf = workload();
    leaf.crl_distribution_points = vec![point("/1")];
    let issuer = Issuer::new(ca.clone(), &ca_key);
    let chain = vec![leaf.signed_by(&KeyPair::generate().unwrap(), &issuer).unwrap().der().clone()];
    for (usages, path, scope, reason, detail) in [
        (vec![], "/1", Some(CrlScope::UserCertsOnly), "ok", ""),
        (vec![], "/2", None, "unavailable", "other distribution points"),
        (vec![], "/1", Some(CrlScope::CaCertsOnly), "unavailable", "kinds of certificate"),
        (vec![KeyUsagePurpose::KeyCertSign], "/1", None, "unavailable", "lacks cRLSign"),
    ] {
        let mut list = empty_list();
        list.issuing_distribution_point =
            Some(CrlIssuingDistributionPoint { distribution_point: point(path), scope });
        ca.key_usages = usages;
        let bundle = Bundle::parse(ca.self_signed(&ca_key).unwrap().der()).unwrap();
        let store = TrustStore::new(DOMAIN.parse().unwrap()).bundle(bundle);
        let service = Watching::new(store, list.signed_by(&issuer).unwrap().der());
        send(&service.app, anonymous().extension(PeerCertChain::unverified(chain.clone())))
            .await
            .says(reason, detail);
    }
    assert!(named.asked("/1").is_empty(), "a URL that a certificate names was fetched");
}

#[tokio::test]
async fn a_file_that_becomes_bad_keeps_its_revocations() {
    let ca = Ca::new(DOMAIN);
    let (leaked, empty) = (ca.svid(BILLING), ca.crl().pem());
    let service = Watching::new(ca.store(), ca.crl().revoke(&leaked).pem());
    for (bad, fault) in [("", "no CRL"), (&empty[..99], "cut short")] {
        service.folder.write("crls", bad);
        fails(service.axess.reload(), fault);
        service.ask(&leaked).await.is("certificate_revoked");
        service.ask(&ca.svid(BILLING)).await.is("ok");
    }
}

#[tokio::test]
async fn a_url_is_followed_and_can_neither_fail_nor_go_back_to_lift_a_revocation() {
    let (ca, web, folder) = (Ca::new(DOMAIN), Ca::new("web.example"), Folder::new());
    let (server, svid) = (StandIn::https(&web.svid("/www")).await, ca.svid(BILLING));
    folder.write("bundle.pem", ca.pem());
    folder.write("web.pem", web.pem());
    let config = format!(
        "[[trust]]\ndomain = '{DOMAIN}'\nbundle_file = 'bundle.pem'\ncrl_url = ['{}']\ncrl_ca_file = 'web.pem'\ncrl_refresh_interval = '50ms'",
        server.at("/crl?signature=secret")
    );
    let axess = Axess::from_file(folder.write("axess.toml", config)).await.unwrap();
    let (app, connection) = (guarded(axess.layer()), PeerCertChain::unverified(svid.chain()));
    let ask = async || send(&app, anonymous().extension(connection.clone())).await;
    ask().await.says("unavailable", "has not loaded");
    assert!(!axess.health().ready);

    server.serve("/crl", ca.crl().pem());
    axess.ready().await;
    ask().await.is("ok");
    server.serve("/crl", ca.crl().number(2).revoke(&svid).pem());
    eventually("the new list is fetched", async || ask().await.reason == "certificate_revoked").await;
    let serve = async |status, body: String| {
        server.answer("/crl", status, body);
        let before = server.asked("/crl").len();
        eventually("it has been applied", async || server.asked("/crl").len() > before + 1).await;
    };
    for (status, body, fault) in [
        (200, web.crl().pem(), ""),
        (200, ca.crl().pem(), ""),
        (200, String::new(), "no CRL"),
        (500, String::new(), "500 Internal"),
    ] {
        serve(status, body).await;
        ask().await.is("certificate_revoked");
        let health = format!("{:?}", axess.health());
        assert!(health.contains(fault) && !health.contains("secret"), "{health}");
    }
    // A list that is not well signed replaces none, and holds up no later one, whatever its number.
    let mut forged = ca.crl().number(99).der();
    *forged.last_mut().unwrap() ^= 1;
    serve(200, pem::encode(&pem::Pem::new("X509 CRL", forged))).await;
    ask().await.is("certificate_revoked");
    serve(200, ca.crl().pem()).await;
    ask().await.is("certificate_revoked");
    serve(200, ca.crl().number(3).pem()).await;
    ask().await.is("ok");

    // A crowd of strangers' lists does not push out a verified one.
    serve(200, ca.crl().number(4).revoke(&svid).pem()).await;
    serve(200, (0..40).map(|_| Ca::new(DOMAIN).crl().pem()).collect()).await;
    let log = log::Log::start();
    serve(200, web.crl().pem()).await;
    assert_eq!(log.warnings().iter().filter(|line| line.contains("keeping a CRL")).count(), 1);
    ask().await.is("certificate_revoked");
}

#[tokio::test]
async fn settings_that_cannot_work_fail_the_start() {
    let (ca, folder) = (Ca::new(DOMAIN), Folder::new());
    folder.write("bundle.pem", ca.pem());
    folder.write("crls", ca.crl().pem());
    for (keys, fault) in [
        ("crl_file = 'crls'", "no bundle to verify them"),
        ("bundle_file = 'bundle.pem'\ncrl_file = ['crls', 'absent']", "absent"),
        ("bundle_file = 'bundle.pem'\ncrl_file = 'bundle.pem'", "no CRL in PEM or DER"),
        ("bundle_file = 'bundle.pem'\ncrl_url = 'ldap://127.0.0.1:1/crl'", "must be http or https"),
        (
            "bundle_file = 'bundle.pem'\ncrl_url = 'http://127.0.0.1:1'\ncrl_refresh_interval = 0",
            "more than zero",
        ),
        ("crl_refresh_interval = '1m'", "crl_url"),
        ("danger_allow_missing_crl = true", "crl_file or crl_url"),
    ] {
        let config = folder.write("axess.toml", format!("[[trust]]\ndomain = '{DOMAIN}'\n{keys}"));
        fails(Axess::from_file(config).await, fault);
    }
}
