//! `axess issue`, with the folder that `axess init` writes.

use serde_json::json;

use crate::{INVOICE, Project};

const PORTAL: &str = "spiffe://dev.example.com/svc/portal/tenant-platform";

fn with_issuer(keys: &str) -> Project {
    let project = Project::new();
    let uncomment = |text: String, start: &str| text.replace(&format!("# {start}"), start);
    let config = ["[[issuer]]", "url", "audience"].into_iter().fold(project.read("axess.toml"), uncomment);
    project.write("axess.toml", config.replace("# jwks_file", &format!("{keys}\njwks_file")));
    project
}

#[test]
fn a_new_certificate_and_token_pass_the_real_layer() {
    let project = with_issuer(&format!(
        "tenant_claim = 'org'\nuser_claim = 'sub'\ngroups_claim = 'groups'\ncross_tenant_workloads = ['{PORTAL}']"
    ));
    project.expect(0, &format!("issue cert portal {PORTAL}"), "certs/portal.key");
    let options = r#"--client portal --claim org=acme --json-claim groups=["a"] --scope read --scope write --bind certs/portal.pem"#;
    let token = project.expect(0, &format!("issue token ann {options} --actor {PORTAL} --actor first"), "ey");
    let explain = |name| {
        format!(
            "explain --json --cert certs/{name}.pem -H authorization:~Bearer~{} GET {INVOICE}",
            token.trim()
        )
    };

    let context = project.json(0, &explain("portal"))["request"]["context"].take();
    assert_eq!(
        context["user"],
        json!({ "id": "ann", "issuer": "https://as.example.com", "groups": ["a"], "tenant": "acme", "entity": "User::\"ann\"" })
    );
    assert_eq!(
        [&context["token"]["actor"], &context["token"]["scopes"]],
        [&json!(PORTAL), &json!(["read", "write"])]
    );
    assert_eq!(
        [&context["request"]["home_tenant"], &context["request"]["source_ip"]],
        ["platform", "127.0.0.1"]
    );
    assert_eq!(project.json(1, &explain("billing"))["reason"], "binding_mismatch");
    assert_eq!(
        project.json(1, &format!("{} --at 2100-01-01T00:00:00Z", explain("portal")))["reason"],
        "certificate_expired"
    );
}

#[cfg(unix)]
#[test]
fn only_the_owner_can_read_a_key() {
    use std::os::unix::fs::PermissionsExt;

    let project = Project::new();
    project.expect(0, &format!("issue cert portal {PORTAL}"), "");
    for name in ["certs/portal.key", "certs/issuer.key"] {
        assert_eq!(project.0.path().join(name).metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }
}

#[test]
fn a_mistake_is_named_and_nothing_is_overwritten() {
    let (project, other) = (with_issuer(""), Project::new());
    let before = project.read("certs/billing.pem");
    for (line, message) in [
        (format!("cert billing {PORTAL}"), "exists already"),
        (format!("cert ca {PORTAL}"), "exists already"),
        (format!("cert ../a {PORTAL}"), "a plain name"),
        (format!("cert a {PORTAL} --valid 0s"), "from 1s"),
        ("cert a spiffe://dev.example.com".into(), "would refuse the certificate"),
        ("token ann --issuer https://other".into(), "has the URL"),
        ("token ann --claim org".into(), "a name, `=` and a value"),
        ("token ann --claim a=1 --claim a=2".into(), "given twice"),
        ("token ann --claim sub=bob".into(), "would replace the subject"),
        ("token ann --scope a --claim scope=b".into(), "or an option"),
        ("token ann --valid 1s --json-claim exp=1".into(), "or an option"),
        ("token ann --bind axess.toml".into(), "axess.toml"),
    ] {
        project.expect(2, &format!("issue {line}"), message);
    }
    assert_eq!(project.read("certs/billing.pem"), before);

    project.write("certs/ca.key", other.read("certs/ca.key"));
    project.expect(2, &format!("issue cert a {PORTAL}"), "would refuse the certificate");
    project.write("certs/issuer.key", "junk");
    project.expect(2, "issue token ann", "is no key from `axess init`");
    std::fs::remove_file(project.0.path().join("certs/issuer.key")).unwrap();
    project.expect(2, "issue token ann", "`axess init` writes this key");
    other.expect(0, "issue token ann --json-claim exp=1", "ey");
    other.append(
        "axess.toml",
        "[[issuer]]\nurl = 'https://a'\naudience = 'a'\n[[issuer]]\nurl = 'https://b'\naudience = 'a'",
    );
    other.expect(2, "issue token ann", "give --issuer");
}
