//! The files that users stored with release 4c00491, in `tests/released`, keep loading and deciding as before.

use std::{
    fs,
    path::{Path, PathBuf},
};

use axess_testkit::{Ca, TestIssuer};

use crate::{Project, TOKEN};

fn fixtures(folder: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/released").join(folder)
}

fn copy_folder(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        if entry.path().is_dir() {
            copy_folder(&entry.path(), &to.join(entry.file_name()));
        } else {
            fs::copy(entry.path(), to.join(entry.file_name())).unwrap();
        }
    }
}

/// The stored files, with new keys and certificates under the names that their configs give.
fn project(folder: &str) -> Project {
    let (project, ca) = (Project::new(), Ca::new("prod.example.com"));
    fs::remove_dir_all(project.0.path().join("policies")).unwrap();
    copy_folder(&fixtures(folder), project.0.path());
    let own = ca.svid("/server");
    project.write("bundle.json", ca.bundle_json().to_string());
    project.write("root.pem", ca.pem());
    project.write("svid.pem", own.chain_pem());
    project.write("svid.key", own.key_pem());
    project.write("terminator.token", TOKEN);
    project.write("as.jwks", TestIssuer::new("https://as.example.com").jwks());
    project
}

#[test]
fn each_stored_project_loads_and_decides_as_the_release_did() {
    for (folder, policies, decisions) in
        [("init", 2, 30), ("cookbook", 11, 28), ("manual", 4, 24), ("whole", 1, 27)]
    {
        let project = project(folder);
        project.expect(0, "check", &format!("policies: {policies},"));
        project.expect(0, "test decisions.toml", &format!("\n{decisions} passed, 0 failed"));
    }
}

#[test]
fn the_stored_cases_pass() {
    for (folder, cases) in [("init", 5), ("cookbook", 27), ("manual", 1)] {
        project(folder).expect(0, "test cases.toml", &format!("\n{cases} passed, 0 failed"));
    }
}

#[test]
fn each_config_in_the_releases_manual_is_still_read() {
    let snippets: Vec<_> =
        fs::read_dir(fixtures("snippets")).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert_eq!(snippets.len(), 12);
    for snippet in snippets {
        drop(axess::Config::load(snippet).unwrap());
    }
}
