//! curl and openssl against the listener, and the quickstart's commands.

use axess::Axess;

use crate::{
    openssl::*,
    programs::*,
    support::{net::Server, *},
};

pub const TRUST: &str = r#"
[[trust]]
domain = "prod.example.com"
bundle_file = "bundle.pem"
[tenant]
paths = ["/svc/{service}/tenant-{tenant}"]
"#;
pub const TLS: &str = "[tls]\ncert_file = 'server.pem'\nkey_file = 'server.key'\n";

pub async fn serve(folder: &Folder, config: &str) -> Server {
    Server::of(&Axess::from_file(folder.write("axess.toml", config)).await.unwrap()).await
}

#[tokio::test]
#[ignore = "needs curl and openssl"]
async fn curl_calls_the_listener() {
    let folder = pki().await;
    folder.write("a.cedar", r#"permit (principal in Tenant::"acme", action, resource);"#);
    let cedar = "[cedar]\npolicies = 'a.cedar'\n[[cedar.route]]\nmethod = 'GET'\npath = '/'\naction = 'Read'\nresource = 'Api::\"a\"'";
    let server = serve(&folder, &format!("{TRUST}{TLS}{cedar}")).await;
    let strict = serve(&folder, &format!("{TRUST}{TLS}client_certificates = 'verify'")).await;
    let ask = async |server: &Server, options: &str| {
        curl(&folder, &format!("{options} {}", server.https()), &[]).await
    };
    self_signed(&folder, "own").await;
    for protocol in ["--http1.1", "--http2"] {
        let seen = ask(&server, &format!("{protocol} {}", as_client("billing")))
            .await
            .names(&format!("spiffe://{DOMAIN}{BILLING}"));
        assert_eq!(seen.body["certificate"]["thumbprint"], thumbprint(&folder, "billing").await.to_string());
        for (client, reason) in [
            ("nested", "forbidden"),
            ("stranger", "untrusted_chain"),
            ("own", "no_spiffe_id"),
            ("server", "unknown_tenant"),
        ] {
            ask(&server, &format!("{protocol} {}", as_client(client))).await.is(reason);
        }
        ask(&server, protocol).await.is("no_credential");
    }
    ask(&server, &format!("--tls-max 1.2 {}", as_client("billing"))).await.is("no_answer");
    ask(&strict, &as_client("nested")).await.is("ok");
    ask(&strict, &as_client("stranger")).await.says("no_answer", "unknown ca");
    ask(&strict, "").await.says("no_answer", "certificate required");
}

#[tokio::test]
#[ignore = "needs curl and openssl"]
async fn a_ca_that_openssl_has_constrained_serves_its_own_domain_from_the_bundle() {
    let folder = pki().await;
    for (host, reason) in [(DOMAIN, "ok"), (".example.com", "ok"), ("example.com", "untrusted_chain")] {
        intermediate(&folder, "mesh", &format!("-addext nameConstraints=critical,permitted;URI:{host}"))
            .await;
        svid(&folder, "caller", "mesh", &format!("spiffe://{DOMAIN}{BILLING}"), NEW_KEY).await;
        folder.write("caller.pem", folder.read("caller.pem") + &folder.read("mesh.pem"));
        // OpenSSL reads the constraint in the same way.
        let verdict =
            attempt(command("openssl", "verify -CAfile bundle.pem -untrusted mesh.pem caller.pem", &folder))
                .await;
        assert_eq!(verdict.is_ok(), reason == "ok", "{verdict:?}");
        for (bundle, reason) in [("bundle.pem", "untrusted_chain"), ("mesh.pem", reason)] {
            let server = serve(&folder, &format!("{}{TLS}", TRUST.replace("bundle.pem", bundle))).await;
            curl(&folder, &format!("{} {}", as_client("caller"), server.https()), &[]).await.is(reason);
        }
    }
}

#[tokio::test]
#[ignore = "needs curl and openssl"]
async fn openssls_lists_revoke_and_those_that_we_cannot_use_say_what_to_change() {
    let folder = pki().await;
    folder.write("index", "");
    folder.write("number", "01");
    let issue = async |options: &str, more: &str| {
        folder.write(
            "ca.cnf",
            format!("[ca]\ndefault_ca = own\n[own]\ndatabase = index\ndefault_crl_days = 1\n{more}"),
        );
        let line = format!("ca -config ca.cnf -cert bundle.pem -keyfile bundle.key {options}");
        run(command("openssl", &line, &folder)).await;
    };
    let config = format!("{}{TLS}", TRUST.replace("[tenant]", "crl_file = 'root.crl'\n[tenant]"));
    issue("-md sha256 -revoke billing.pem -crl_reason keyCompromise", "").await;
    let numbered =
        |extensions: &str| format!("crlnumber = number\ncrl_extensions = more\n[more]\n{extensions}");
    let indirect =
        numbered("issuingDistributionPoint = critical,fullname:URI:http://127.0.0.1/crl,indirectCRL:TRUE");
    let some_reasons = numbered("issuingDistributionPoint = critical,onlysomereasons:keyCompromise");
    let base = numbered("freshestCRL = URI:http://127.0.0.1/delta");
    for (digest, more, fault) in [
        ("sha1", "", "SHA-1 is not"),
        ("sha256", &indirect, "it is an indirect CRL"),
        ("sha256", &some_reasons, "only for some reasons"),
        ("sha256", &base, "add \"http://127.0.0.1/delta\" to crl_url"),
    ] {
        issue(&format!("-md {digest} -gencrl -out root.crl"), more).await;
        fails(Axess::from_file(folder.write("axess.toml", &config)).await, fault);
    }
    let expect = async |billing: &str, server_reason: &str| {
        let server = serve(&folder, &config).await;
        for (client, reason) in [("billing", billing), ("server", server_reason), ("nested", "unavailable")] {
            curl(&folder, &format!("{} {}", as_client(client), server.https()), &[]).await.is(reason);
        }
    };
    for more in ["", "crlnumber = number", &numbered("issuingDistributionPoint = critical,onlyuser:TRUE")] {
        issue("-md sha256 -gencrl -out root.crl", more).await;
        expect("certificate_revoked", "unknown_tenant").await;
    }

    // With no reason in any entry and no number, it writes version 1.
    folder.write("index", "");
    issue("-md sha256 -revoke server.pem", "").await;
    issue("-md sha256 -gencrl -out root.crl", "").await;
    assert!(run(command("openssl", "crl -in root.crl -noout -text", &folder)).await.contains("Version 1 "));
    expect("ok", "certificate_revoked").await;

    folder.write("index", "");
    folder.write("number", "10");
    issue("-md sha256 -revoke billing.pem -crl_hold holdInstructionReject", "").await;
    issue("-md sha256 -gencrl -out base.crl", &base).await;
    folder.write("index", "");
    issue("-md sha256 -revoke billing.pem -crl_reason removeFromCRL", "").await;
    issue("-md sha256 -revoke server.pem", "").await;
    issue("-md sha256 -gencrl -out delta.crl", &numbered("2.5.29.27 = critical,ASN1:INTEGER:0x10")).await;
    folder.write("root.crl", folder.read("base.crl") + &folder.read("delta.crl"));
    expect("ok", "certificate_revoked").await;
}

#[tokio::test]
#[ignore = "needs curl"]
async fn the_quickstarts_curl_commands_give_what_it_printed() {
    let folder = Folder::new();
    let mut quickstart = Daemon::start(command(example("quickstart"), "--serve", &folder));
    quickstart.until(async |log| log.contains("Ctrl-C")).await;
    let log = quickstart.log();
    let commands: Vec<_> = log.lines().filter(|line| line.starts_with("curl ")).collect();
    assert_eq!(commands.len(), 6);
    for (line, printed) in commands.iter().zip(log.lines()) {
        let mut shell = command("sh", "-c", &folder);
        shell.arg(line);
        assert!(run(shell).await.contains(printed.rsplit(' ').next().unwrap()), "{line}");
    }
    quickstart.signal("INT");
    quickstart.child.wait().unwrap();
}
