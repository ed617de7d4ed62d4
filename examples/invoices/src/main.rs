//! Serves from the folder that holds `axess.toml`. With the argument `routes`, it prints `routes.toml`.

use std::process::ExitCode;

#[tokio::main]
async fn main() -> ExitCode {
    let outcome = match std::env::args().nth(1).as_deref() {
        None => invoices::server::run().await,
        Some("routes") => {
            print!("{}", invoices::api::routes().to_toml());
            Ok(())
        }
        Some(other) => Err(format!("expected no argument, or `routes`; found {other:?}").into()),
    };
    if let Err(error) = outcome {
        eprintln!("{error}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}
