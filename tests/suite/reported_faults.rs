//! Twenty faults that other projects have had with forwarded certificates, each by its small input.
//!
//! Two need a connection, and are in `tls.rs`: resumed sessions (17), and connections that outlive their certificate (18).

use axess::{
    Axess,
    terminator::{HeaderFormat, Terminator},
    trust::{Trust, TrustStore},
    workload::PeerCertChain,
};
use axess_testkit::Ca;
use axum::Router;
use base64::{Engine, engine::general_purpose::STANDARD};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::{
    support::{net::Server, *},
    terminators::{der64, like_alb, like_nginx},
};

const A: &str = "spiffe://td.test/a";
const B: &str = "spiffe://td.test/b";

fn behind(format: HeaderFormat) -> Router {
    let trust = Trust::builder().store(TrustStore::new("td.test".parse().unwrap())).build().unwrap();
    app_of(Axess::builder(&trust).terminator(Terminator::new(format).token(GATE)))
}

async fn xfcc_in(format: HeaderFormat, value: &str) -> Seen {
    let value = value
        .replace("=H;", &format!("={};", "ab".repeat(32)))
        .replace("=A", &format!("={A}"))
        .replace("=B", &format!("={B}"));
    send(&behind(format), gated().header(XFCC, value)).await
}

async fn xfcc(value: &str) -> Seen {
    xfcc_in(HeaderFormat::envoy(), value).await
}

fn reverifying(store: TrustStore) -> Router {
    app_of(
        Axess::builder(&Trust::builder().store(store).build().unwrap())
            .terminator(Terminator::new(HeaderFormat::haproxy()).token(GATE).reverify()),
    )
}

#[tokio::test]
async fn fault_01_a_subject_cannot_supply_fields() {
    xfcc(r#"Hash=H;Subject="CN=x\;URI=B";URI=A"#).await.names(A);
    xfcc(r#"Hash=H;Subject="CN=x\";URI=B;x=\\";URI=A"#).await.names(A);
    for repeated in
        ["Hash=H;Hash=H;URI=A", "Cert=a;cert=b;URI=A", "Chain=a;Chain=b;URI=A", "Subject=a;Subject=b;URI=A"]
    {
        xfcc(repeated).await.says("malformed_header", "repeats");
    }
}

#[tokio::test]
async fn fault_02_a_comma_in_the_subject_ends_no_element() {
    let seen =
        xfcc_in(HeaderFormat::envoy().max_elements(1), r#"Hash=H;Subject="CN=api,O=acme\, Ltd";URI=A"#)
            .await
            .names(A);
    assert_eq!(seen.body["certificate"]["subject"], r"CN=api,O=acme\, Ltd");
}

#[tokio::test]
async fn fault_03_what_breaks_the_grammar_is_never_guessed_at() {
    for value in [
        "Hash=H;URI=urn:app(x;y)",
        "URI=A;",
        "URI=A,",
        "=x;URI=A",
        "a b=x;URI=A",
        r#"x="a"b;URI=A"#,
        r#"x=a"b";URI=A"#,
        r#"x="a,URI=A"#,
        r#"URI=A;x="\"#,
        "Hash=ab;URI=A",
    ] {
        xfcc(value).await.is("malformed_header");
    }
    xfcc(&format!(r#"[{{"uri":["{A}"]}}]"#)).await.says("malformed_header", "found JSON");
    for value in ["URI=A", "[]", "[1]", r#"[{"uri":"a"}]"#, r#"[{"hash":1}]"#, r#"[{"uri":[],"uri":[]}]"#] {
        xfcc_in(HeaderFormat::envoy_json(), value).await.is("malformed_header");
    }
}

#[tokio::test]
async fn fault_04_a_callers_own_element_is_never_the_caller() {
    let value = "Hash=H;URI=B,By=spiffe://td.test/me;Hash=H;URI=A";
    xfcc(value).await.names(A);
    xfcc_in(HeaderFormat::envoy().max_elements(1), value).await.is("too_large");
}

#[tokio::test]
async fn fault_05_behind_a_gateway_that_is_no_relay_the_peer_is_the_gateway() {
    xfcc(r#"Hash=H;URI=B,By=A;Hash=H;Subject="";URI=spiffe://td.test/gw"#).await.names("spiffe://td.test/gw");
}

#[tokio::test]
async fn fault_06_by_may_repeat_and_uri_may_not() {
    xfcc("By=A;By=urn:p;Hash=H;URI=B;Issuer=\"CN=new\";new_key-1=x").await.names(B);
    xfcc("By=A;By=urn:p;Hash=H;URI=B;URI=urn:q").await.is("invalid_svid");
    xfcc("Hash=H;URI=").await.is("no_spiffe_id");
    assert_eq!(
        xfcc("URI=A;DNS=a.test;DNS=b.test").await.body["certificate"]["dns"],
        serde_json::json!(["a.test", "b.test"])
    );
}

#[tokio::test]
async fn faults_07_and_08_a_plus_stays_a_plus() {
    let ca = Ca::new("td.test");
    let svid = std::iter::repeat_with(|| ca.svid("/a"))
        .find(|svid| der64(svid).contains('+') && der64(svid).contains('/'))
        .unwrap();
    for value in [like_alb(&svid.chain_pem()), like_nginx(&svid.chain_pem())] {
        let seen =
            send(&behind(HeaderFormat::aws_alb()), gated().header("x-amzn-mtls-clientcert-leaf", value))
                .await
                .names(A);
        assert_eq!(seen.body["certificate"]["thumbprint"], svid.thumbprint().to_string());
    }
}

#[tokio::test]
async fn fault_09_folded_pem_never_reaches_the_middleware() {
    let server = Server::plain(behind(HeaderFormat::nginx())).await;
    let (mut stream, mut answer) =
        (tokio::net::TcpStream::connect(server.address).await.unwrap(), String::new());
    stream
        .write_all(b"GET / HTTP/1.1\r\nssl-client-cert: -----BEGIN CERTIFICATE-----\r\n\tMIIB\r\n\r\n")
        .await
        .unwrap();
    stream.read_to_string(&mut answer).await.unwrap();
    assert!(answer.starts_with("HTTP/1.1 400") && !answer.contains("reason"), "{answer}");
}

#[tokio::test]
async fn fault_10_caddy_is_read_in_der_and_its_pem_is_refused() {
    let (app, svid) = (behind(HeaderFormat::caddy()), Ca::new("td.test").svid("/a"));
    send(&app, gated().header("x-client-cert", der64(&svid))).await.names(A);
    send(&app, gated().header("x-client-cert", svid.chain_pem().replace('\n', " ")))
        .await
        .is("malformed_header");
    send(&app, gated().header("x-client-cert", "AAAA")).await.is("malformed_certificate");
}

#[tokio::test]
async fn faults_11_and_12_haproxys_chain_is_one_blob_and_may_be_missing() {
    let ca = Ca::new("td.test");
    let svid = ca.certificate().issue_intermediate().certificate().issue_intermediate().svid("/a");
    let blob = [&svid.chain()[1][..], &svid.chain()[2][..]].concat();
    let request = |chain: &[u8]| {
        gated()
            .header("x-ssl-client-der", der64(&svid))
            .header("x-ssl-client-verify", "0")
            .header("x-ssl-client-chain-der", STANDARD.encode(chain))
    };
    send(&reverifying(ca.store()), request(&blob)).await.names(A);
    send(&behind(HeaderFormat::haproxy()), request(&[])).await.names(A);
    send(&reverifying(ca.store()), request(&[])).await.is("untrusted_chain");
    send(&reverifying(ca.store().intermediates(blob)), request(&[])).await.names(A);
}

#[tokio::test]
async fn fault_13_ambient_sends_nothing_or_no_hash() {
    send(&behind(HeaderFormat::istio_waypoint()), gated()).await.is("no_credential");
    xfcc_in(HeaderFormat::istio_waypoint(), "By=spiffe://td.test/wp;URI=A").await.names(A);
}

#[tokio::test]
async fn faults_14_and_15_one_uri_among_dns_names_and_no_subject() {
    let ca = Ca::new("td.test");
    let app = app_of(Axess::builder(&ca.trust()));
    send(&app, from(&ca.certificate().uri("urn:x").uri(A).issue())).await.is("invalid_svid");
    let seen = send(&app, from(&ca.certificate().dns("a.test").uri(A).dns("b.test").issue())).await.names(A);
    assert_eq!(seen.body["certificate"]["subject"], "");
}

#[tokio::test]
async fn fault_16_uri_name_constraints_get_a_clear_error() {
    let ca = Ca::new("td.test");
    let constrained = ca
        .certificate()
        .extension(&[2, 5, 29, 30], b"\x30\x0d\xa0\x0b\x30\x09\x86\x07td.test")
        .issue_intermediate();
    send(&app_of(Axess::builder(&ca.trust())), from(&constrained.svid("/a")))
        .await
        .says("untrusted_chain", "URI name constraints");
    let by_dns = ca
        .certificate()
        .extension(&[2, 5, 29, 30], b"\x30\x0d\xa0\x0b\x30\x09\x82\x07td.test")
        .issue_intermediate();
    send(&app_of(Axess::builder(&ca.trust())), from(&by_dns.svid("/a")))
        .await
        .says("untrusted_chain", "NameConstraintViolation");
}

#[tokio::test]
async fn fault_19_the_domain_folds_and_the_path_does_not() {
    xfcc("Hash=H;uri=SPIFFE://TD.test/Api").await.names("spiffe://td.test/Api");
}

#[tokio::test]
async fn fault_20_one_trusted_domain_cannot_sign_for_another() {
    let (ours, other) = (Ca::new("td.test"), Ca::new("other.test"));
    let app =
        app_of(Axess::builder(&Trust::builder().store(ours.store()).store(other.store()).build().unwrap()));
    let mut chain = other.certificate().uri(A).issue().chain();
    chain.extend(other.bundle().x509_authorities().cloned());
    send(&app, anonymous().extension(PeerCertChain::unverified(chain))).await.is("untrusted_chain");
    send(&app, from(&other.svid("/a"))).await.is("ok");
}
