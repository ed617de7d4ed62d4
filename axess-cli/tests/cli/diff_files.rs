//! `axess diff` on the files that a config names, with the real cvc5.

use axess_testkit::{Ca, TestIssuer};

use crate::{
    Project,
    diff::{Files, ISSUER, differences},
};

/// The verdict, subject and detail of each difference, with these contents of `SIDE.data`.
fn with_contents(files: &Files, contents: [Option<&str>; 2]) -> Vec<String> {
    let project = Project::new();
    for (name, content) in ["old.data", "new.data"].into_iter().zip(contents) {
        content.into_iter().for_each(|content| project.write(name, content));
    }
    let findings = differences(&project, files, files);
    let line = |finding: &serde_json::Value| {
        ["verdict", "subject", "detail"].map(|key| finding[key].as_str().unwrap()).join(" | ")
    };
    findings.iter().map(line).collect()
}

#[test]
#[ignore = "needs cvc5"]
fn a_bundle_is_compared_by_its_cas() {
    let files =
        Files::when("Export", "true").with_config("tenant.paths", "bundle_file = 'SIDE.data'\ntenant.paths");
    let (own, other) = (Ca::new("prod.example.com"), Ca::new("other.example"));
    let (one, both) = (own.pem(), own.pem() + &other.pem());
    let key = "trust[prod.example.com].bundle_file";
    let [widened] = with_contents(&files, [Some(&one), Some(&both)]).try_into().unwrap();
    assert!(widened.starts_with(&format!("widened | {key} | it now trusts the CA")), "{widened}");
    let [narrowed] = with_contents(&files, [Some(&both), Some(&one)]).try_into().unwrap();
    assert!(narrowed.starts_with(&format!("narrowed | {key} | it no longer trusts the CA")), "{narrowed}");
    let reordered = format!("# Ours is last.\n{}{one}", other.pem()).replace('\n', "\r\n");
    assert_eq!(with_contents(&files, [Some(&both), Some(&reordered)]), [""; 0]);
    let mut with_other_key = own.bundle_json();
    with_other_key["keys"][1] = other.bundle_json()["keys"][1].take();
    let keys = [own.bundle_json(), with_other_key].map(|bundle| bundle.to_string());
    let [unknown] = with_contents(&files, [Some(&keys[0]), Some(&keys[1])]).try_into().unwrap();
    assert!(unknown.starts_with(&format!("unknown | {key} | its keys for JWT-SVIDs")), "{unknown}");
}

#[test]
#[ignore = "needs cvc5"]
fn any_other_file_is_the_same_only_with_the_same_lines() {
    let files = Files::when("Export", "true");
    let [first, second] = [(); 2].map(|()| TestIssuer::new("https://as.example.com").jwks());
    for (files, key) in [
        (
            files.with_tables(&format!("{ISSUER}jwks_file = 'SIDE.data'")),
            "issuer[https://as.example.com].jwks_file",
        ),
        (
            files.with_tables("[terminator]\nkind = 'envoy'\ntoken_file = 'SIDE.data'"),
            "terminator.token_file",
        ),
        (
            files.with_config("tenant.paths", "bundle_file = 'b'\ncrl_file = ['SIDE.data']\ntenant.paths"),
            "trust[prod.example.com].crl_file",
        ),
    ] {
        for contents in [[Some(&*first), Some(&*second)], [None, Some(&*first)]] {
            let [unknown] = with_contents(&files, contents).try_into().unwrap();
            assert!(unknown.starts_with(&format!("unknown | {key} |")), "{unknown}");
        }
        assert_eq!(with_contents(&files, [Some(&first), Some(&format!("\u{feff}{first}\r\n"))]), [""; 0]);
    }
}

#[test]
#[ignore = "needs cvc5"]
fn one_path_with_other_content_in_two_folders_is_a_difference() {
    let (old, new) = (Project::new(), Project::new());
    let line = format!("diff {} axess.toml", old.0.path().join("axess.toml").display());
    new.write("certs/bundle.pem", old.read("certs/bundle.pem") + &new.read("certs/bundle.pem"));
    new.expect(1, &line, "widened   trust[dev.example.com].bundle_file");
}

#[test]
#[ignore = "needs cvc5"]
fn a_second_domain_behind_a_terminator_is_never_the_same() {
    let one = Files::new("").with_config("tenant.paths", "bundle_file = 'a'\ntenant.paths");
    let one = one.with_tables("[terminator]\nkind = 'envoy'\nunix_socket = true");
    let two = one.with_tables("[[trust]]\ndomain = 'partner.example'\nbundle_file = 'b'");
    crate::diff::assert_diff(&one, &two, &[("unknown", "terminator")]);
}

#[test]
#[ignore = "needs cvc5"]
fn a_certificate_that_may_now_name_somebody_is_never_the_same() {
    let by_token =
        Files::when("Export", "!(context has certificate) && !(context has spiffe_id)").with_tables(ISSUER);
    let old = by_token.with_config("[[trust]]", "danger_bind_unverified_certificates = true\n[[trust]]");
    let registered = format!("[[registered_certificate]]\nname = 'old'\nfingerprint = '{}'", "ab".repeat(32));
    for tables in ["[[trust]]\ndomain = 'partner.example'", &registered] {
        crate::diff::assert_diff(&old, &old.with_tables(tables), &[("unknown", "certificates")]);
    }
}
