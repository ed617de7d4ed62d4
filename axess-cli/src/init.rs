//! `axess init` writes a folder that works as it is.

use std::{
    fs::{self, OpenOptions},
    io::{self, Write},
    path::Path,
    time::{Duration, SystemTime},
};

use axess_testkit::{Ca, Svid, TestIssuer};

use crate::{command::Outcome, output::say};

const DAY: Duration = Duration::from_secs(24 * 3600);
/// As in the config's template.
pub(crate) const ISSUER: &str = "https://as.example.com";
pub(crate) const AUDIENCE: &str = "https://api.example.com";

const WORKLOADS: [(&str, &str); 3] = [
    ("server", "/svc/invoices/tenant-acme"),
    ("billing", "/svc/billing/tenant-acme"),
    ("reports", "/svc/reports/tenant-globex"),
];

/// Writes nothing if one of the files exists. `advice` says what to do then.
pub(crate) fn write_all(dir: &Path, files: &[(String, String)], advice: &str) -> Outcome {
    let taken: Vec<_> =
        files.iter().map(|(name, _)| dir.join(name)).filter(|path| path.symlink_metadata().is_ok()).collect();
    if let Some(path) = taken.first() {
        return Err(format!("{} exists already, so nothing was written; {advice}", path.display()).into());
    }
    for (name, content) in files {
        let path = dir.join(name);
        if let Err(error) = write_new(&path, content) {
            eprintln!("cannot write {}: {error}", path.display());
            return Ok(false);
        }
    }
    Ok(true)
}

pub(crate) fn run(dir: &Path) -> Outcome {
    if !write_all(dir, &files(), "choose another folder")? {
        return Ok(false);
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
    let (ca, issuer) = (Ca::new("dev.example.com"), TestIssuer::new(ISSUER));
    let fixed = [
        ("axess.toml", include_str!("../template/axess.toml")),
        ("policies/invoices.cedar", include_str!("../template/invoices.cedar")),
        ("cases.toml", include_str!("../template/cases.toml")),
        ("certs/.gitignore", "*.key\n"),
        ("certs/bundle.pem", &ca.pem()),
        ("certs/ca.key", &ca.key_pem()),
        ("certs/issuer.jwks", &issuer.jwks()),
        ("certs/issuer.key", &issuer.key_pem()),
    ];
    let mut files = Vec::from(fixed.map(|(name, content)| (name.to_owned(), content.to_owned())));
    for (name, path) in WORKLOADS {
        files.extend(files_of(name, &certificate(&ca, &ca.id(path), DAY * 90)));
    }
    files
}

/// It also names this machine, so that a server can present it.
pub(crate) fn certificate(ca: &Ca, id: &str, life: Duration) -> Svid {
    let now = SystemTime::now();
    ca.certificate().uri(id).dns("localhost").dns("127.0.0.1").dns("::1").valid(now - DAY, now + life).issue()
}

pub(crate) fn files_of(name: &str, svid: &Svid) -> [(String, String); 2] {
    [
        (format!("certs/{name}.pem"), svid.chain_pem()),
        (format!("certs/{name}.key"), svid.key_pem().to_owned()),
    ]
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
