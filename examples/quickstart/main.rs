//! Serves a guarded route over mTLS on loopback, and calls it in six ways.
//!
//! `cargo run -p quickstart`; add `-- --serve` to keep it up and try it with curl.

use std::{net::SocketAddr, path::Path, process::ExitCode, sync::Arc};

use axess::{
    Axess, BoxError,
    cedar::{Cedar, Requirement},
    tls::Tls,
    token::{TokenIssuer, Tokens},
    trust::{Bundle, Identity, TlsClient, Trust, TrustStore},
    workload::{PathTemplates, WorkloadPrincipal},
};
use axess_testkit::{Ca, Svid, TestIssuer};
use axum::{Router, routing::get};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};
use tokio_rustls::TlsConnector;

const ISSUER: &str = "https://as.example.com";
const API: &str = "https://api.example.com/billing";
const PATH: &str = "/invoices/42";

// The part to copy.
async fn serve(bundle: Bundle, identity: Identity, jwks: String) -> Result<SocketAddr, BoxError> {
    let tenants = PathTemplates::new(["/svc/{service}/tenant-{tenant}"])?;
    let store = TrustStore::new("prod.example.com".parse()?).bundle(bundle).tenants(tenants);
    let policy = r#"permit (principal in Tenant::"acme", action == Action::"ReadInvoice", resource);"#;
    let read = Requirement::new("ReadInvoice", r#"Invoice::"{id}""#);
    let axess = Axess::builder(&Trust::builder().store(store).build()?)
        .tls(Tls::new(identity))
        .tokens(Tokens::new().issuer(TokenIssuer::new(ISSUER, API).jwks(jwks)))
        .cedar(Cedar::policies(policy).route("GET", "/invoices/{id}", read))
        .build()?;

    let hello = async |caller: WorkloadPrincipal| format!("hello, {}\n", caller.service_name);
    let app = Router::new().route("/invoices/{id}", get(hello)).layer(axess.layer());
    let listener = axess.bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    tokio::spawn(axess.serve(listener, app).into_future());
    Ok(address)
}

struct Call<'a> {
    what: &'static str,
    certificate: Option<&'a Svid>,
    header: Option<(&'static str, String)>,
    expected: &'static str,
}

#[tokio::main]
async fn main() -> Result<ExitCode, BoxError> {
    let (ca, issuer) = (Ca::new("prod.example.com"), TestIssuer::new(ISSUER));
    let address = serve(ca.bundle(), ca.svid("/svc/invoices/tenant-acme").identity(), issuer.jwks()).await?;
    let url = format!("https://{address}{PATH}");

    let [billing, reports, ledger] = ["billing/tenant-acme", "reports/tenant-acme", "ledger/tenant-globex"]
        .map(|path| ca.svid(&format!("/svc/{path}")));
    let foreign = Ca::new("other.example.org").svid("/svc/billing/tenant-acme");
    let hour = std::time::SystemTime::now() + std::time::Duration::from_secs(3600);
    let token = issuer.token("billing", API).time("exp", hour).bound_to(billing.thumbprint());
    let token = Some(("authorization", token.bearer()));
    let forged = Some(("x-forwarded-client-cert", billing.xfcc()));
    let calls = [
        ("allowed", Some(&billing), None, "200 hello, billing"),
        ("denied by policy", Some(&ledger), None, "403 forbidden"),
        ("foreign trust domain", Some(&foreign), None, "401 trust_domain_mismatch"),
        ("forged header", None, forged, "401 no_credential"),
        ("bound token from its owner", Some(&billing), token.clone(), "200 hello, billing"),
        ("the same token from another workload", Some(&reports), token, "401 binding_mismatch"),
    ]
    .map(|(what, certificate, header, expected)| Call { what, certificate, header, expected });

    let mut status = ExitCode::SUCCESS;
    for call in &calls {
        let outcome = call.send(&ca, address).await?;
        println!("{:38} {outcome}", call.what);
        if outcome != call.expected {
            eprintln!("  but {} was expected", call.expected);
            status = ExitCode::FAILURE;
        }
    }
    if std::env::args().any(|argument| argument == "--serve") {
        let folder = tempfile::Builder::new().prefix("axess-quickstart").tempdir()?;
        std::fs::write(folder.path().join("ca.pem"), ca.pem())?;
        for (number, call) in calls.iter().enumerate() {
            println!("\n# {}\n{} {url}", call.what, call.as_curl(folder.path(), number)?);
        }
        println!("\nThe certificates last an hour. Ctrl-C stops the server.");
        tokio::signal::ctrl_c().await?;
    }
    Ok(status)
}

impl Call<'_> {
    /// A service would use `axess::call`, or reqwest. This way there is no HTTP client to build.
    async fn send(&self, ca: &Ca, address: SocketAddr) -> Result<String, BoxError> {
        let mut tls = TlsClient::private_ca(ca.pem());
        if let Some(svid) = self.certificate {
            tls = tls.identity(&svid.identity());
        }
        let tcp = TcpStream::connect(address).await?;
        let mut stream = TlsConnector::from(Arc::new(tls.build()?)).connect(address.ip().into(), tcp).await?;
        let header =
            self.header.as_ref().map(|(name, value)| format!("{name}: {value}\r\n")).unwrap_or_default();
        let request = format!("GET {PATH} HTTP/1.1\r\nhost: {address}\r\nconnection: close\r\n{header}\r\n");
        stream.write_all(request.as_bytes()).await?;
        let mut response = String::new();
        stream.read_to_string(&mut response).await?;
        let (head, body) = response.split_once("\r\n\r\n").ok_or("the response has no end of its headers")?;
        let status = head.split(' ').nth(1).ok_or("the response has no status")?;
        let problem: serde_json::Value = serde_json::from_str(body).unwrap_or_default();
        Ok(format!(
            "{status} {}",
            problem.get("reason").and_then(|reason| reason.as_str()).unwrap_or(body.trim())
        ))
    }

    fn as_curl(&self, folder: &Path, number: usize) -> Result<String, BoxError> {
        let mut command = format!("curl --cacert '{}'", folder.join("ca.pem").display());
        if let Some(svid) = self.certificate {
            let path = folder.join(format!("client-{number}.pem"));
            std::fs::write(&path, svid.chain_pem() + svid.key_pem())?;
            command += &format!(" --cert '{}'", path.display());
        }
        command.extend(self.header.iter().map(|(name, value)| format!(" -H '{name}: {value}'")));
        Ok(command)
    }
}
