//! Every command reads includes and variables as the library does.

use crate::Project;

/// The template as `base.toml`, with its domain in a variable.
fn project() -> Project {
    let project = Project::new();
    let base = project.read("axess.toml").replace(r#"domain = "dev.example.com""#, r#"domain = "${DOMAIN}""#);
    project.write("base.toml", base);
    project.write("axess.toml", "include = ['base.toml']");
    project
}

/// The exit status, and all that the command has printed.
fn run(project: &Project, domain: Option<&str>, line: &str) -> (i32, String) {
    let mut command = project.command(env!("CARGO_BIN_EXE_axess"), line);
    let output = command.env_remove("DOMAIN").envs(domain.map(|domain| ("DOMAIN", domain))).output().unwrap();
    (output.status.code().unwrap(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[test]
fn a_variable_must_be_set_and_its_value_stays_text() {
    let project = project();
    let line = 1 + project.read("base.toml").lines().position(|line| line.contains("${DOMAIN}")).unwrap();
    let place = format!("base.toml:{line}: trust[0].domain: ");
    let explain = format!("explain --cert certs/billing.pem GET {}", crate::INVOICE);
    for command in ["check --strict", "test cases.toml", "schema", &explain] {
        let (status, said) = run(&project, Some("dev.example.com"), command);
        assert_eq!(status, 0, "{command}: {said}");
        let (status, said) = run(&project, None, command);
        assert!(
            status == 2 && said.contains(&format!("{place}the environment variable DOMAIN is not set")),
            "{said}"
        );
        let (status, said) =
            run(&project, Some("dev.example.com\"\ndanger_skip_expiry_check = true #"), command);
        assert!(status == 2 && said.contains(&place), "{said}");
    }
}

#[test]
#[ignore = "needs cvc5"]
fn a_proof_sees_what_an_included_file_sets() {
    let project = project();
    project.write(
        "open.toml",
        "include = ['base.toml']\ndanger_observe_only = true\ntls.danger_allow_tls12 = true",
    );
    project.write("prod.toml", "include = ['open.toml']");
    let (status, said) = run(&project, Some("dev.example.com"), "diff axess.toml prod.toml");
    assert!(
        said.contains("widened   danger_observe_only") && said.contains("unknown   tls.danger_allow_tls12"),
        "{said}"
    );
    assert_eq!((status, run(&project, Some("dev.example.com"), "diff axess.toml base.toml").0), (1, 0));
}

#[test]
#[ignore = "needs cvc5"]
fn diff_compares_a_table_under_any_spelling_of_its_name_and_a_path_from_its_own_folder() {
    let project = project();
    let google = |keys| {
        format!(
            "include = ['base.toml']\n[[issuer]]\nkind = 'google'\naudience = 'a'\njwks_file = 'k'\n{keys}"
        )
    };
    project.write("old.toml", google("allow = [{ sub = '1' }]"));
    project.write("new.toml", google("allow = [{ sub = '2' }]\nurl = 'https://accounts.google.com'"));
    project.write(
        "respelt.toml",
        project
            .read("base.toml")
            .replace("${DOMAIN}", "spiffe://${DOMAIN}")
            .replace("bundle.pem", "other.pem"),
    );
    std::fs::create_dir(project.0.path().join("sub")).unwrap();
    project.write("sub/trust.toml", "[[trust]]\ndomain = '${DOMAIN}'\nbundle_file = 'certs/bundle.pem'");
    project.write("moved.toml", "include = ['base.toml', 'sub/trust.toml']");
    for (files, key) in [
        ("old.toml new.toml", "issuer[https://accounts.google.com].allow"),
        ("base.toml respelt.toml", "trust[dev.example.com].bundle_file"),
        ("base.toml moved.toml", "trust[dev.example.com].bundle_file"),
    ] {
        let (status, said) = run(&project, Some("dev.example.com"), &format!("diff {files}"));
        assert!(status == 3 && said.contains(&format!("unknown   {key}")), "{said}");
    }
}
