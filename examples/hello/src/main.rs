use axess::{Axess, workload::WorkloadPrincipal};
use axum::{Router, routing::get};

async fn invoice(caller: WorkloadPrincipal) -> String {
    format!("hello, {}\n", caller.service_name)
}

#[tokio::main]
async fn main() -> Result<(), axess::BoxError> {
    let axess = Axess::from_file("axess.toml").await?;
    let app = Router::new().route("/tenants/{tenant}/invoices/{id}", get(invoice)).layer(axess.layer());
    Ok(axess.serve(axess.bind("127.0.0.1:8443").await?, app).await?)
}
