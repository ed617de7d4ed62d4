//! The command, as a new user runs it.
#![allow(clippy::unwrap_used, clippy::indexing_slicing, clippy::panic)]

mod authoring;
mod authz;
mod diff;
mod hundred;
mod mutations;
mod prove;
mod released;
#[cfg(unix)]
mod solver_faults;

use std::{
    fs,
    io::{BufRead, BufReader},
    path::Path,
    process::{Child, Command, Stdio},
    time::{Duration, SystemTime},
};

use axess_testkit::{Ca, DpopKey, Svid, TestIssuer};
use serde_json::{Value, json};

const INVOICE: &str = "/tenants/acme/invoices/42";
const TOKEN: &str = "0123456789abcdef-terminator";

struct Project(tempfile::TempDir);

impl Project {
    fn new() -> Self {
        let project = Self(tempfile::tempdir().unwrap());
        project.expect(0, "init .", "axess serve");
        project
    }

    fn of_cookbook() -> Self {
        let project = Self::new();
        project.write("axess.toml", include_str!("../cookbook/axess.toml"));
        project.write("cases.toml", include_str!("../cookbook/cases.toml"));
        project.write("cookbook.cedar", fenced("cookbook.md", "cedar").concat());
        project.write("own.cedarschema", fenced("cookbook.md", "cedarschema").concat());
        project.write("entities.json", &fenced("cookbook.md", "json")[0]);
        project.write("keys.json", TestIssuer::new("https://as.example.com").jwks());
        project
    }

    fn command(&self, program: &str, line: &str) -> Command {
        let mut command = Command::new(program);
        // `~` stands for a space inside an argument.
        command
            .args(line.split(' ').map(|word| word.replace('~', " ")))
            .current_dir(self.0.path())
            .env_remove("RUST_LOG");
        command
    }

    #[track_caller]
    fn expect(&self, status: i32, line: &str, text: &str) -> String {
        let output = self.command(env!("CARGO_BIN_EXE_axess"), line).output().unwrap();
        let [out, errors] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        let shown = if status == 2 { &errors } else { &out };
        assert!(
            output.status.code() == Some(status) && shown.contains(text) && !shown.contains('\x1b'),
            "{line}: {:?}\n{out}{errors}",
            output.status
        );
        out
    }

    #[track_caller]
    fn json(&self, status: i32, line: &str) -> Value {
        serde_json::from_str(&self.expect(status, line, "")).unwrap()
    }

    fn append(&self, name: &str, text: &str) {
        self.write(name, self.read(name) + text);
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.0.path().join(name)).unwrap()
    }

    fn write(&self, name: &str, text: impl AsRef<[u8]>) {
        fs::write(self.0.path().join(name), text).unwrap();
    }

    fn behind_istio(&self) {
        self.write("terminator.token", format!("{TOKEN}\n"));
        self.write("mesh.toml", "[[trust]]\ndomain = 'dev.example.com'\n[terminator]\nkind = 'istio'\ntoken_file = 'terminator.token'");
    }
}

fn manual(page: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs").join(page)).unwrap()
}

fn fenced(page: &str, language: &str) -> Vec<String> {
    manual(page)
        .split("```")
        .filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n'))
        .map(str::to_owned)
        .collect()
}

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
fn explain_and_test_refuse_a_certificate_alone_where_a_token_is_required() {
    let project = Project::new();
    let config = project.read("axess.toml");
    project.write("axess.toml", format!("require_token = true\n{config}\n[jwt_svid]\naudience = 'a'"));
    let caller = "--caller spiffe://dev.example.com/svc/billing/tenant-acme";
    project.expect(
        1,
        &format!("explain --cert certs/billing.pem GET {INVOICE}"),
        "counts only beside a token",
    );
    project.expect(1, &format!("explain {caller} GET {INVOICE}"), "token_required");
    project.expect(0, &format!("explain {caller} --with token.scopes=[] GET {INVOICE}"), "");
}

#[test]
fn explain_names_five_ways_to_break_it() {
    let (project, ca, now, hour) =
        (Project::new(), Ca::new("dev.example.com"), SystemTime::now(), Duration::from_secs(3600));
    project.write("certs/bundle.pem", project.read("certs/bundle.pem") + &ca.pem());
    let expired = ca.certificate().uri(ca.id("/svc/a/tenant-acme")).valid(now - hour, now - hour / 4).issue();
    let broken: [(&Svid, _, _); 4] = [
        (
            &Ca::new("other.example").svid("/a"),
            "trust_domain_mismatch",
            r#"expected a trust domain of ["dev.example.com"], found "other.example""#,
        ),
        (&ca.certificate().dns("a.example").issue(), "no_spiffe_id", "found no URI SAN"),
        (&ca.svid("/team/a"), "unknown_tenant", "fits \"spiffe://dev.example.com/team/a\""),
        (&expired, "certificate_expired", "expired at"),
    ];
    for (svid, reason, cause) in broken {
        project.write("client.pem", svid.chain_pem());
        let text = project.expect(1, &format!("explain --cert client.pem GET {INVOICE}"), cause);
        assert!(
            text.contains("refused  certificate") && text.contains(reason) && text.contains("Try: "),
            "{text}"
        );
    }
    project.write("client.der", &expired.chain()[0]);
    let then = humantime::format_rfc3339(now - hour / 2);
    project.expect(
        0,
        &format!("explain --cert client.der --at {then} GET {INVOICE}"),
        "read-own-invoices permits ReadInvoice",
    );

    project.behind_istio();
    let through_mesh =
        format!("explain --config mesh.toml --header x-forwarded-client-cert:~{}", ca.svid("/a").xfcc());
    project.expect(
        1,
        &format!("{through_mesh} GET /"),
        "expected the gate token in x-terminator-token, found no such header",
    );
    assert!(
        !project
            .expect(0, &format!("{through_mesh} -H x-terminator-token:~{TOKEN} GET /any"), "Allowed")
            .contains(TOKEN)
    );
}

#[test]
fn explain_shows_what_became_of_a_token() {
    let (project, ca) = (Project::new(), Ca::new("dev.example.com"));
    let line =
        format!("explain -H authorization:Bearer~{} GET /", ca.jwt_svid("/ns/acme/sa/a", "api").sign());
    project.expect(1, &line, "Authorization is left to the application");
    project.write("axess.toml", project.read("axess.toml") + "[jwt_svid]\naudience = 'api'");
    project.expect(1, &line, "refused  token        the bundle of dev.example.com has no keys for JWT-SVIDs");
    project.write("certs/bundle.pem", ca.bundle_json().to_string());
    project.expect(0, &line, "passed   token");
}

#[test]
fn explain_shows_each_check_of_a_dpop_proof() {
    let (project, issuer, key) = (Project::new(), TestIssuer::new("https://as.example"), DpopKey::new());
    project.write("as.jwks", issuer.jwks());
    project.write(
        "dpop.toml",
        "[[issuer]]\nurl = 'https://as.example'\naudience = 'api'\njwks_file = 'as.jwks'\n[dpop]\npublic_urls = ['https://api.example']",
    );
    let token = key.bind(issuer.token("job", "api")).sign();
    let proof = key.proof("GET", "https://api.example/a", &token).sign();
    let steps = |status, request: &str| {
        let line = format!(
            "explain --json --config dpop.toml -H authorization:DPoP~{token} -H dpop:{proof} {request}"
        );
        let output = project.expect(status, &line, "dpop htu");
        assert!(!output.contains(&token) && !output.contains(&proof));
        let report: Value = serde_json::from_str(&output).unwrap();
        let steps = report["steps"].as_array().unwrap().iter().skip(1);
        steps
            .map(|step| format!("{} {}", step["name"], step["result"]).replace('"', ""))
            .collect::<Vec<_>>()
            .join(", ")
    };
    let start = "token passed, dpop form passed, dpop key passed, dpop htm passed";
    assert_eq!(
        steps(0, "GET /a"),
        format!(
            "{start}, dpop htu passed, dpop ath passed, dpop iat passed, dpop nonce passed, dpop jti passed"
        )
    );
    assert_eq!(
        steps(1, "GET /b"),
        format!(
            "{start}, dpop htu refused, dpop ath skipped, dpop iat skipped, dpop nonce skipped, dpop jti skipped"
        )
    );
}

#[test]
fn a_case_says_how_its_token_is_bound() {
    let project = Project::new();
    let policies = ["bound", "certificate_bound", "dpop_bound"].map(|kind| {
        format!("@id(\"{kind}\") permit (principal, action, resource) when {{ context has token && context.token.{kind} }};")
    });
    project.write("policies/invoices.cedar", policies.concat());
    let case = |token: &str, policies: &str| {
        let caller = "spiffe://dev.example.com/svc/a/tenant-acme";
        format!(
            "[[case]]\ncaller = '{caller}'\nrequest = 'GET {INVOICE}'\nexpect = 'allow'\ntoken = {{ {token} }}\npolicies = [{policies}]\n"
        )
    };
    let cases = [
        case("bound = true", "'bound', 'certificate_bound'"),
        case("dpop_bound = true", "'bound', 'dpop_bound'"),
        case("bound = true, dpop_bound = true", "'bound', 'dpop_bound'"),
        case("certificate_bound = true, dpop_bound = true", "'bound', 'certificate_bound', 'dpop_bound'"),
    ];
    project.write("cases.toml", cases.concat());
    project.expect(1, "test cases.toml", "1 passed, 3 failed");
    let tokens = "[jwt_svid]\naudience = 'api'\n[dpop]\npublic_urls = 'https://api.example'\n";
    project.write("axess.toml", project.read("axess.toml") + tokens);
    project.expect(0, "test cases.toml", "4 passed, 0 failed");
    project.write("cases.toml", case("bound = false, dpop_bound = true", ""));
    project.expect(2, "test cases.toml", "contradicts");
}

#[test]
fn explain_gives_json() {
    let project = Project::new();
    let explain = |status, options: &str| {
        serde_json::from_str::<Value>(&project.expect(
            status,
            &format!("explain --json {options}GET {INVOICE}"),
            "",
        ))
        .unwrap()
    };
    let report = explain(0, "--cert certs/billing.pem ");
    let principal = json!({
        "workload_id": "spiffe://dev.example.com/svc/billing/tenant-acme", "trust_domain": "dev.example.com", "issuer": "mtls",
        "tenant_id": "acme", "tenant_slug": "acme", "service_name": "billing", "attributes": {},
    });
    assert_eq!(
        [&report["allowed"], &report["reason"], &report["principal"]],
        [&json!(true), &json!(null), &principal]
    );
    assert_eq!(
        [&report["decision"]["policies"][0], &report["request"]["context"]["request"]["params"]["id"]],
        ["read-own-invoices", "42"]
    );
    let report = explain(1, "--cert certs/reports.pem ");
    assert_eq!([&report["reason"], &report["principal"]["tenant_id"]], ["forbidden", "globex"]);
    let report = explain(1, "");
    assert_eq!(
        [&report["allowed"], &report["reason"], &report["principal"]],
        [&json!(false), &json!("no_credential"), &json!(null)]
    );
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
fn every_recipe_of_the_cookbook_decides_a_case() {
    let project = Project::of_cookbook();
    assert!(!project.expect(0, "test cases.toml", " 0 failed").contains("no case reached"));
}

#[test]
fn the_policy_authors_pages_work_as_written() {
    let (project, config, cases) =
        (Project::new(), &fenced("policies.md", "toml")[0], fenced("policy-tests.md", "toml").concat());
    project.write(
        "axess.toml",
        config.replace("[cedar]", "[cedar]\nschema = 'own.cedarschema'\nentities = 'entities.json'"),
    );
    project.write("own.cedarschema", &fenced("policies.md", "cedarschema")[0]);
    project.write("entities.json", &fenced("data.md", "json")[0]);
    project.write("policies/invoices.cedar", &fenced("policies.md", "cedar")[0]);
    project.write("cases.toml", cases);
    project.expect(0, "test cases.toml", "2 passed");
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
fn troubleshooting_has_a_row_for_each_reason() {
    let page = manual("troubleshooting.md");
    for reason in axess::Reason::ALL {
        assert!(page.contains(&format!("| {} | `{reason}` |", reason.status().as_u16())), "{reason}");
    }
}

struct Serving(Child);

impl Drop for Serving {
    fn drop(&mut self) {
        drop(self.0.kill());
    }
}

#[test]
#[ignore = "needs curl"]
fn serve_answers_curl_over_tls_or_behind_a_mesh_and_stops_on_sigterm() {
    let project = Project::new();
    project.behind_istio();
    let meshed = format!(
        "-H x-forwarded-client-cert:URI=spiffe://dev.example.com/billing -H x-terminator-token:{TOKEN}"
    );
    for (config, credentials) in
        [("axess.toml", "--cert certs/billing.pem --key certs/billing.key"), ("mesh.toml", &meshed)]
    {
        let mut command = project
            .command(env!("CARGO_BIN_EXE_axess"), &format!("serve --config {config} --listen 127.0.0.1:0"));
        let mut serving = Serving(command.stderr(Stdio::piped()).spawn().unwrap());
        let mut log = BufReader::new(serving.0.stderr.take().unwrap()).lines().map(Result::unwrap);
        let url = log.find_map(|line| Some(line.split_once("listening on ")?.1.to_owned())).unwrap();
        let curl = |options: &str, path: &str| {
            let line =
                format!("-sS --noproxy * --cacert certs/bundle.pem -w ~%{{http_code}} {options} {url}{path}");
            String::from_utf8(project.command("curl", &line).output().unwrap().stdout).unwrap()
        };
        assert!(curl(credentials, INVOICE).ends_with(r#""service_name":"billing","attributes":{}} 200"#));
        assert!(curl("-g", INVOICE).ends_with(r#""reason":"no_credential"} 401"#));
        assert_eq!(curl("-H x-forwarded-client-cert:forged", "/healthz"), "ok\n 200");
        assert!(curl("-g", "/readyz").starts_with(r#"{"ready":true"#));

        project.command("sh", &format!("-c kill~-TERM~{}", serving.0.id())).status().unwrap();
        assert_eq!(log.filter(|line| line.contains("axess::audit")).count(), 2);
        assert!(serving.0.wait().unwrap().success());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn check_fails_where_no_token_could_be_verified() {
    let project = Project::new();
    let issuer = axess_testkit::TestIssuer::new("https://as.example.com");
    let keys = axum::Router::new()
        .route("/good", axum::routing::get(issuer.jwks()))
        .route("/empty", axum::routing::get(r#"{"keys":[]}"#))
        .route("/null", axum::routing::get(r#"{"keys":null}"#))
        .route("/secret", axum::routing::get(r#"{"keys":[{"kty":"oct","k":"AA"}]}"#));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(axum::serve(listener, keys).into_future());
    for (path, status, finding) in [
        ("good", 0, "ok    keys https://as.example.com"),
        ("empty", 1, "no usable signing key: it is empty"),
        ("null", 1, "no usable signing key: it is empty"),
        ("secret", 1, "its `kty` is missing or unsupported"),
    ] {
        let table = format!(
            "[[issuer]]\nurl = '{}'\naudience = 'a'\njwks_url = 'http://{address}/{path}'",
            issuer.url()
        );
        project.write("issuer.toml", table);
        project.expect(status, "check --config issuer.toml", finding);
    }
    project.write("svid.toml", project.read("axess.toml") + "\n[jwt_svid]\naudience = 'a'");
    project.expect(1, "check --config svid.toml", "no bundle holds a usable JWT key");
}

#[test]
fn check_says_that_it_has_called_nobody() {
    let project = Project::new();
    project.write("call.toml", "[[call]]\nname = 'ledger'\nurl = 'http://127.0.0.1:1'");
    project.expect(0, "check --config call.toml", "call ledger: its settings only");
}
