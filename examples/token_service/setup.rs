//! Throwaway credentials, to try the service with.

use std::{
    fs,
    path::Path,
    time::{Duration, SystemTime},
};

use axess::{BoxError, workload::Thumbprint};
use axess_testkit::{Ca, TestIssuer};

/// Gives the secret of the client `acme`.
pub fn write_credentials(dir: &Path, ca: &Ca, issuer: &str, login: &TestIssuer) -> Result<String, BoxError> {
    let mut folder = fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut folder, 0o700);
    folder.create(dir).map_err(|error| format!("cannot make the new folder {}: {error}", dir.display()))?;

    for (name, path) in [
        ("admin", "/admin"),
        ("billing", "/svc/billing/tenant-acme"),
        ("invoices", "/svc/invoices/tenant-acme"),
    ] {
        let svid = ca.svid(path);
        fs::write(dir.join(format!("{name}.pem")), svid.chain_pem() + svid.key_pem())?;
    }
    let in_an_hour = SystemTime::now() + Duration::from_secs(3600);
    let assertion = ca.jwt_svid("/svc/billing/tenant-acme", issuer).time("exp", in_an_hour);
    let user = login
        .token("ann", "billing")
        .claim("client_id", "portal")
        .claim("scope", "billing")
        .time("exp", in_an_hour);
    let mut random = [0; 32];
    aws_lc_rs::rand::fill(&mut random)?;
    let secret = Thumbprint::from(random).to_string();
    for (name, content) in [
        ("ca.pem", ca.pem()),
        ("ca.key", ca.key_pem()),
        ("billing.jwt", assertion.sign()),
        ("user.jwt", user.sign()),
        ("acme.secret", secret.clone()),
    ] {
        fs::write(dir.join(name), content)?;
    }
    Ok(secret)
}
