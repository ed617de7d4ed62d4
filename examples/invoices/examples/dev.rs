//! Starts the service for development, with throwaway certificates, tokens and a few rows in `var`.
//!
//! It is apart from `main`, so that the test kit's CA is never built into the real service.

use std::{
    fs,
    time::{Duration, SystemTime},
};

use axess::BoxError;
use axess_testkit::{Ca, Svid, TestIssuer};
use invoices::{database::Database, server};
use serde_json::json;

const WORKLOADS: [(&str, &str); 3] = [("acme", "billing"), ("acme", "reports"), ("globex", "billing")];
const LIFE: Duration = Duration::from_secs(30 * 24 * 3600);

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    // `cargo run` stays in the folder that it was called from.
    if !fs::exists("invoices.cedarschema")? {
        std::env::set_current_dir(env!("CARGO_MANIFEST_DIR"))?;
    }
    fs::create_dir_all("var")?;
    let (ca, database) = (Ca::new("prod.example.com"), Database::open(&server::database_url()).await?);
    fs::write("var/bundle.pem", ca.pem())?;
    write_svid(&ca, "/invoices", "invoices")?;
    for (tenant, service) in WORKLOADS {
        let path = format!("/{tenant}/{service}");
        write_svid(&ca, &path, &format!("{tenant}-{service}"))?;
        database.set_tenant(&ca.id(&path), tenant).await?;
    }
    write_portal_and_agent(&ca, &database).await?;
    if database.invoice(1).await?.is_none() {
        for (tenant, cents) in [("acme", 12_000), ("acme", 2_500_000), ("globex", 9_900)] {
            database.create(tenant, cents).await?;
        }
    }
    database.close().await;
    server::run().await
}

/// Both are in the tenant `platform`, and each token is bound to one of them.
async fn write_portal_and_agent(ca: &Ca, database: &Database) -> Result<(), BoxError> {
    let login = TestIssuer::new("https://login.example.com");
    fs::write("var/login.jwks", login.jwks())?;
    let token = |user, tenant, holder: &Svid| {
        let token = login.token(user, "https://invoices.example.com").time("exp", SystemTime::now() + LIFE);
        token.claim("org", tenant).claim("groups", json!(["finance"])).bound_to(holder.thumbprint())
    };
    let (portal, agent) =
        (write_svid(ca, "/platform/portal", "portal")?, write_svid(ca, "/platform/agent", "agent")?);
    for path in ["/platform/portal", "/platform/agent"] {
        database.set_tenant(&ca.id(path), "platform").await?;
    }
    fs::write("var/ann.jwt", token("ann", "acme", &portal).sign())?;
    fs::write("var/bob.jwt", token("bob", "globex", &portal).sign())?;
    let delegated = token("ann", "acme", &agent).claim("act", json!({ "sub": ca.id("/platform/agent") }));
    Ok(fs::write("var/agent-for-ann.jwt", delegated.sign())?)
}

fn write_svid(ca: &Ca, path: &str, name: &str) -> std::io::Result<Svid> {
    let now = SystemTime::now();
    let svid = ca.certificate().uri(ca.id(path)).dns("localhost").valid(now, now + LIFE).issue();
    fs::write(format!("var/{name}.pem"), svid.chain_pem())?;
    fs::write(format!("var/{name}.key"), svid.key_pem())?;
    Ok(svid)
}
