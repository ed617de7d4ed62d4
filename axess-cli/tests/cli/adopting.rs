//! The manual's way from no policies to enforcement, with a real server, curl and cvc5.

use std::{
    io::{BufRead, BufReader},
    process::Stdio,
};

use crate::{Project, Serving, fenced};

/// Each with its certificate, and the status that it gets once the learnt policies are enforced.
const TRAFFIC: [(&str, &str, &str); 6] = [
    ("billing", "GET /tenants/acme/invoices/1", "200"),
    ("billing", "GET /tenants/acme/invoices/2", "200"),
    ("billing", "GET /tenants/globex/invoices/7", "403"),
    ("billing", "DELETE /tenants/acme/invoices/1", "200"),
    ("billing", "GET /old/report", "403"),
    ("", "GET /tenants/acme/invoices/1", "401"),
];

/// The status of each request, and the server's log.
fn serve(project: &Project, requests: &[(&str, &str, &str)]) -> (Vec<String>, String) {
    let mut command =
        project.command(env!("CARGO_BIN_EXE_axess"), "serve --log-format json --listen 127.0.0.1:0");
    let mut serving = Serving(command.stderr(Stdio::piped()).spawn().unwrap());
    let mut lines = BufReader::new(serving.0.stderr.take().unwrap()).lines().map(Result::unwrap);
    let start = lines.find(|line| line.contains("listening on ")).unwrap();
    let url = start.split_once("listening on ").unwrap().1.split('"').next().unwrap();
    let status = |(name, request, _): &(&str, &str, &str)| {
        let (method, path) = request.split_once(' ').unwrap();
        let credentials = if name.is_empty() {
            "-g".into()
        } else {
            format!("--cert certs/{name}.pem --key certs/{name}.key")
        };
        let line = format!(
            "-sS --noproxy * --cacert certs/bundle.pem -o body -w %{{http_code}} {credentials} -X {method} {url}{path}"
        );
        String::from_utf8(project.command("curl", &line).output().unwrap().stdout).unwrap()
    };
    let statuses = requests.iter().map(status).collect();
    project.command("sh", &format!("-c kill~-TERM~{}", serving.0.id())).status().unwrap();
    (statuses, [start.clone()].into_iter().chain(lines).map(|line| line + "\n").collect())
}

#[test]
#[ignore = "needs curl and cvc5"]
fn the_adoption_page_goes_from_no_policies_to_enforcement() {
    let (project, [empty, learn, check]) = (Project::new(), fenced("adopting.md", "sh").try_into().unwrap());
    let run = |script: &str| {
        let output = project.shell(script);
        let [out, errors] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        assert!(output.status.success(), "{script}\n{out}{errors}");
        errors
    };
    let enforcing = project.read("axess.toml");
    run(&empty);
    project.write("axess.toml", fenced("adopting.md", "toml")[0].clone() + &enforcing);
    let (statuses, log) = serve(&project, &TRAFFIC);
    assert!(statuses.iter().all(|status| !["401", "403"].contains(&status.as_str())), "{statuses:?}");
    project.write("audit.log", log);

    let report = run(&learn);
    assert!(report.contains(&fenced("adopting.md", "text")[0]) && report.contains("/old/report"), "{report}");
    assert!(project.read("learnt.cedar").contains(&fenced("adopting.md", "cedar")[0]));
    assert_eq!(project.read("traffic.toml").matches("[[case]]").count(), 3);
    run(&check);

    project.write("axess.toml", enforcing);
    run("axess prove");
    let stranger = [("reports", "GET /tenants/globex/invoices/1", "403")];
    let requests = [TRAFFIC.as_slice(), &stranger].concat();
    assert_eq!(serve(&project, &requests).0, Vec::from_iter(requests.iter().map(|(.., status)| *status)));
}
