//! `axess init` writes a folder that works as it is.

use std::{
    fs::{self, OpenOptions},
    io::{self, Write},
    path::Path,
    time::{Duration, SystemTime},
};

use axess_testkit::{Ca, TestIssuer};

use crate::{command::Outcome, output::say};

const DAY: Duration = Duration::from_secs(24 * 3600);
const WORKLOADS: [(&str, &str); 3] = [
    ("server", "/svc/invoices/tenant-acme"),
    ("billing", "/svc/billing/tenant-acme"),
    ("reports", "/svc/reports/tenant-globex"),
];

pub(crate) fn run(dir: &Path) -> Outcome {
    let files = files();
    let taken: Vec<_> =
        files.iter().map(|(name, _)| dir.join(name)).filter(|path| path.symlink_metadata().is_ok()).collect();
    if let Some(path) = taken.first() {
        return Err(format!(
            "{} exists already, so nothing was written; choose another folder",
            path.display()
        )
        .into());
    }
    for (name, content) in &files {
        let path = dir.join(name);
        if let Err(error) = write_new(&path, content) {
            eprintln!("cannot write {}: {error}", path.display());
            return Ok(false);
        }
    }
    say!("Wrote a config, policies, their tests and development certificates (valid for 90 days). Next:\n");
    let dir = dir.display().to_string();
    let is_plain = dir.chars().all(|c| c.is_alphanumeric() || "/._-".contains(c));
    say!("  cd {}", if is_plain { dir } else { format!("'{}'", dir.replace('\'', r"'\''")) });
    say!("  axess test --config axess.toml cases.toml");
    say!("  axess serve --config axess.toml --listen 127.0.0.1:8443 &");
    say!(
        "  curl --cacert certs/bundle.pem --cert certs/billing.pem --key certs/billing.key https://localhost:8443/tenants/acme/invoices/42"
    );
    say!("  axess explain --config axess.toml --cert certs/reports.pem GET /tenants/acme/invoices/42");
    Ok(true)
}

fn files() -> Vec<(String, String)> {
    let (ca, now) = (Ca::new("dev.example.com"), SystemTime::now());
    let fixed = [
        ("axess.toml", include_str!("../template/axess.toml")),
        ("policies/invoices.cedar", include_str!("../template/invoices.cedar")),
        ("cases.toml", include_str!("../template/cases.toml")),
        ("certs/.gitignore", "*.key\n"),
        ("certs/bundle.pem", &ca.pem()),
        ("certs/ca.key", &ca.key_pem()),
        ("certs/issuer.jwks", &TestIssuer::new("https://as.example.com").jwks()),
    ];
    let mut files = Vec::from(fixed.map(|(name, content)| (name.to_owned(), content.to_owned())));
    for (name, path) in WORKLOADS {
        let svid = ca
            .certificate()
            .uri(ca.id(path))
            .dns("localhost")
            .dns("127.0.0.1")
            .dns("::1")
            .valid(now - DAY, now + DAY * 90)
            .issue();
        files.extend([
            (format!("certs/{name}.pem"), svid.chain_pem()),
            (format!("certs/{name}.key"), svid.key_pem().to_owned()),
        ]);
    }
    files
}

fn write_new(path: &Path, content: &str) -> io::Result<()> {
    if let Some(folder) = path.parent() {
        fs::create_dir_all(folder)?;
    }
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    if path.extension().is_some_and(|extension| extension == "key") {
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    }
    options.write(true).create_new(true).open(path)?.write_all(content.as_bytes())
}
