//! `axess diff`, with a solver that is missing, slow or broken.

use std::io::{BufRead, BufReader};

use crate::{Project, diff::Files};

/// Runs `diff` on two configs that differ, with a shell script in the solver's place.
fn with_solver(project: &Project, script: &str, options: &str) -> std::process::Command {
    use std::os::unix::fs::PermissionsExt;
    Files::new("").write(project, "old");
    Files::when("Export", r#"principal.service == "a""#).write(project, "new");
    project.write("solver", format!("#!/bin/sh\n{script}\n"));
    let path = project.0.path().join("solver");
    std::fs::set_permissions(&path, std::fs::Permissions::from_mode(0o755)).unwrap();
    let mut command =
        project.command(env!("CARGO_BIN_EXE_axess"), &format!("diff old.toml new.toml {options}"));
    command.env("CVC5", path);
    command
}

#[test]
fn a_solver_that_is_missing_slow_or_broken_proves_nothing() {
    let (project, silent) = (Project::new(), "while read -r line; do :; done");
    let gives_up = r#"while read -r line; do [ "$line" != "(check-sat)" ] || echo unknown; done"#;
    for (script, options, why) in [
        (silent, "--timeout 1ms", "no answer within 1ms"),
        (gives_up, "--timeout 1h", "the solver gave up"),
        ("exit 1", "--timeout 1h", "unknown   POST /export"),
    ] {
        let output = with_solver(&project, script, options).output().unwrap();
        let shown = String::from_utf8(output.stdout).unwrap();
        assert!(
            output.status.code() == Some(3) && shown.contains(why) && !shown.contains("Both allow"),
            "{shown}"
        );
    }
    let missing = with_solver(&project, "", "--json").env("CVC5", "no-such-solver").output().unwrap();
    assert!(
        missing.status.code() == Some(2)
            && String::from_utf8(missing.stderr).unwrap().contains("apt-get install cvc5")
    );

    let mut slow = with_solver(&project, silent, "--timeout 1h");
    let mut slow = crate::Serving(slow.stderr(std::process::Stdio::piped()).spawn().unwrap());
    let mut lines = BufReader::new(slow.0.stderr.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().ends_with(" s: 2 of 3, POST /export")));
}

#[test]
fn the_timeout_is_for_the_whole_run() {
    let project = Project::new();
    let mut command = with_solver(&project, "echo >>starts; while read -r line; do :; done", "--timeout 3s");
    let permit = |n| format!(r#"permit (principal in Tenant::"t{n}", action, resource);"#);
    Files::new(&String::from_iter((0..5).map(permit))).write(&project, "new");
    let shown = String::from_utf8(command.output().unwrap().stdout).unwrap();
    assert!(shown.contains("no answer within 3s") && !shown.contains("same  "), "{shown}");
    // A solver that has run out of time is dropped, so a second question would have started another.
    assert_eq!(project.read("starts"), "\n");
}
