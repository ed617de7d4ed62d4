//! `axess init` and `axess check`, the environment, and exit statuses.

use std::fs;

use serde_json::json;

use crate::{INVOICE, Project, TOKEN};

#[test]
fn init_works_as_it_is_and_overwrites_nothing() {
    let project = Project::new();
    project.expect(0, "check --config axess.toml", "policies: 2,");
    assert!(!project.expect(0, "test cases.toml", "5 passed, 0 failed").contains("no case reached"));
    project.expect(0, "schema", "action \"ReadInvoice\"");
    project.expect(0, "completions bash", "explain");
    #[cfg(unix)]
    for name in ["ca", "server", "billing", "reports"] {
        let permissions =
            fs::metadata(project.0.path().join(format!("certs/{name}.key"))).unwrap().permissions();
        assert_eq!(std::os::unix::fs::PermissionsExt::mode(&permissions) & 0o077, 0);
    }
    let key = project.read("certs/server.key");
    fs::remove_file(project.0.path().join("axess.toml")).unwrap();
    project.expect(2, "init .", "exists already");
    assert_eq!(project.read("certs/server.key"), key);
    project.expect(2, "check", "cannot read axess.toml");
}

#[test]
fn with_the_templates_issuer_a_token_cannot_pass_for_the_service_of_its_name() {
    let project = Project::new();
    let config = ["[[issuer]]", "url", "audience", "jwks_file"]
        .iter()
        .fold(project.read("axess.toml"), |config, key| {
            config.replace(&format!("\n# {key}"), &format!("\n{key}"))
        });
    project.write("axess.toml", config);
    project.expect(0, "check --strict", "keys https://as.example.com");
    let caller = "--caller https://as.example.com#billing --tenant acme";
    project.expect(0, &format!("explain {caller} GET {INVOICE}"), "service billing");
    project.expect(1, &format!("explain {caller} DELETE {INVOICE}"), "needs context has spiffe_id");
}

#[test]
fn a_bad_call_or_config_is_2_and_a_failure_1() {
    let project = Project::new();
    project.expect(2, "explain GET invoices", "is not a path");
    project.expect(2, "explain --at yesterday GET /", "expected a time");
    project.expect(2, "explain -H no-colon GET /", "'Name: value'");
    project.expect(2, "explain --cert certs/billing.key GET /", "no certificate");
    project.expect(2, "serve --listen nowhere", "--listen nowhere");

    project.write("one.toml", "[[case]]\ncaller = 'spiffe://dev.example.com/ns/a/sa/b'\nrequest = 'GET /tenants/b/invoices/1'\nexpect = 'allow'");
    let text = project.expect(1, "test one.toml", "one.toml:1: expected allow, found forbidden");
    assert!(text.contains("no case reached: read-own-invoices, billing-deletes-own-invoices"), "{text}");
    project.write("bad.toml", "[[case]]\ncaler = 'a'\nrequest = 'GET /'\nexpect = 'alow'");
    project.expect(2, "test bad.toml", "bad.toml:2: case[0].caler: unknown key; the nearest known one is `caller`\nbad.toml:4: case[0].expect");

    project.write("certs/bundle.pem", project.read("certs/billing.pem"));
    project.expect(1, "check", "0 of 1 X.509 authorities");
    fs::remove_dir_all(project.0.path().join("certs")).unwrap();
    project.expect(0, "test cases.toml", "5 passed");
    project.write("policies/slip.cedar", "permit (principal, action == Action::\"RaedInvoice\", resource);");
    project.expect(2, "check", "slip.cedar:1:");
}

#[test]
fn the_environment_names_the_token_the_agent_and_googles_credentials() {
    let project = Project::new();
    let (home, trust) = (project.0.path(), "[[trust]]\ndomain = 'dev.example.com'\n");
    let google = json!({ "cert_configs": { "workload": { "cert_path": home.join("certs/server.pem"), "key_path": home.join("certs/server.key") } } });
    fs::create_dir_all(home.join("user/.config/gcloud")).unwrap();
    project.write("user/.config/gcloud/certificate_config.json", google.to_string());
    project.write("named.json", google.to_string());
    let (by_token, by_google) =
        ("[terminator]\nkind = 'istio'\ntoken_env = 'GATE'", "[identity]\ngoogle = true");
    let socket = format!("unix://{}", home.join("no-agent.sock").display());
    for (table, variable, value, status, text) in [
        (by_token, "GATE", TOKEN, 0, "terminator"),
        (by_token, "GATE", "short", 2, "$GATE: line 1: the gate token is too short"),
        (by_google, "GOOGLE_API_CERTIFICATE_CONFIG", "named.json", 0, "ok    own certificate"),
        (by_google, "GOOGLE_API_CERTIFICATE_CONFIG", "gone.json", 2, "cannot read gone.json"),
        (by_google, "HOME", "user", 0, "ok    own certificate"),
        (by_google, "HOME", "policies", 2, "no certificate_config.json"),
        ("workload_api = true", "SPIFFE_ENDPOINT_SOCKET", &socket, 1, "out of reach"),
        ("workload_api = true", "OTHER", "", 2, "SPIFFE_ENDPOINT_SOCKET is not set"),
    ] {
        project.write("axess.toml", format!("{trust}{table}"));
        let call = if status == 0 && table == by_token {
            format!(
                "explain -H x-terminator-token:{TOKEN} -H x-forwarded-client-cert:URI=spiffe://dev.example.com/a GET /"
            )
        } else {
            "check".into()
        };
        let output = project
            .command(env!("CARGO_BIN_EXE_axess"), &call)
            .env_clear()
            .env(variable, value)
            .output()
            .unwrap();
        let shown = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(output.status.code() == Some(status) && shown.contains(text), "{variable}={value}: {shown}");
    }
}

#[test]
fn check_fails_where_a_ca_of_the_bundle_has_no_list() {
    let (project, ca) = (Project::new(), axess_testkit::Ca::new("prod.example.com"));
    project.write("root.pem", ca.pem());
    project.write(
        "crl.toml",
        "[[trust]]\ndomain = 'prod.example.com'\nbundle_file = 'root.pem'\ncrl_file = 'root.crl'",
    );
    project.write("root.crl", ca.crl().pem());
    project.expect(0, "check --config crl.toml", "crl prod.example.com");
    project.write("root.crl", axess_testkit::Ca::new("prod.example.com").crl().pem());
    project.expect(1, "check --config crl.toml", "there is no CRL of");

    // A second source whose list has the CA's name and another key would revoke nobody, with no word.
    let namesakes = [(); 2].map(|()| {
        axess_testkit::CertificateBuilder::self_signed().common_name("mesh").issue_root("prod.example.com")
    });
    project.write("mesh.pem", namesakes[0].pem());
    project.write("east.crl", namesakes[0].crl().pem());
    project.write("west.crl", namesakes[1].crl().pem());
    project.write("two.toml", "[[trust]]\ndomain = 'prod.example.com'\nbundle_file = 'mesh.pem'\ncrl_file = ['east.crl', 'west.crl']");
    project.expect(
        1,
        "check --config two.toml",
        "west.crl has a CRL with a CA's name, but not signed by its key",
    );

    // An expired root's list is needed for as long as a CA below it serves.
    let (epoch, day) = (std::time::UNIX_EPOCH, std::time::Duration::from_secs(86_400));
    let expired = axess_testkit::CertificateBuilder::self_signed().valid(epoch, epoch + day);
    let expired = expired.issue_root("prod.example.com");
    project.write("root.crl", ca.crl().pem());
    project.write("root.pem", ca.pem() + &expired.pem());
    project.expect(0, "check --config crl.toml", "crl prod.example.com");
    let below = expired.certificate().issue_intermediate();
    project.write("root.crl", below.crl().pem());
    let chain = below.svid("/a").chain_pem();
    project.write("root.pem", expired.pem() + chain.split_once("END CERTIFICATE-----").unwrap().1);
    project.expect(1, "check --config crl.toml", "there is no CRL of");
}

#[test]
fn check_says_that_it_has_called_nobody() {
    let project = Project::new();
    project.write("call.toml", "[[call]]\nname = 'ledger'\nurl = 'http://127.0.0.1:1'");
    project.expect(0, "check --config call.toml", "call ledger: its settings only");
}

#[test]
fn a_partner_gets_none_of_the_templates_tenants_and_check_finds_joined_bundles() {
    let (project, partner) = (Project::new(), axess_testkit::Ca::new("partner.example.org"));
    project.write("partner.pem", partner.pem());
    let table = "[[trust]]\ndomain = 'partner.example.org'\nbundle_file = 'partner.pem'\n";
    project.write("axess.toml", table.to_owned() + &project.read("axess.toml"));
    project.expect(0, "check --strict", "");
    for (domain, status, shown) in
        [("dev.example.com", 0, "permits ReadInvoice"), ("partner.example.org", 1, "add `tenant.fixed`")]
    {
        let caller = format!("spiffe://{domain}/svc/billing/tenant-acme");
        project.expect(status, &format!("explain --caller {caller} GET /tenants/acme/invoices/42"), shown);
    }

    project.append("certs/bundle.pem", &partner.pem());
    project.expect(1, "check --strict", "share a CA");
    project.write("partner.pem", project.read("certs/bundle.pem"));
    project.expect(1, "check --strict", "share a CA");
}
