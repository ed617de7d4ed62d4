//! `axess authz` answers a proxy that asks about each request.

mod admin;
#[cfg(unix)]
mod unix;

use axess::{Axess, BoxError, Clock, for_cli::summary_of};
use axess_mtls::terminator::GateTransport;
use axum::Router;

use crate::{
    command::{ConfigFile, Outcome},
    server, stack,
};

#[derive(clap::Args)]
pub(crate) struct Options {
    #[command(flatten)]
    file: ConfigFile,
    /// The address to listen on for the proxy's checks, or unix:PATH
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:9191")]
    listen: String,
    /// Serve /healthz, /readyz and /metrics on this address, in plain HTTP. They are off by default
    #[arg(long, value_name = "ADDR")]
    admin: Option<String>,
}

pub(crate) async fn run(options: Options) -> Outcome {
    // The recorder comes first, so that it counts the first loads too.
    let metrics = options.admin.as_ref().map(|_| admin::install_recorder()).transpose()?;
    let axess = stack::start(&options.file.config, Clock::system()).await?;
    let checks = checks(&axess, &options)?;
    let stop = server::stop_signal()?;
    #[cfg(unix)]
    tokio::spawn(unix::reload_on_hangup(axess.clone())?);
    if let Some((address, metrics)) = options.admin.as_ref().zip(metrics) {
        let Some(serving) = admin::bind(&axess, address, metrics).await? else { return Ok(false) };
        tokio::spawn(serving.into_future());
    }
    let has_served = match options.listen.strip_prefix("unix:") {
        #[cfg(unix)]
        Some(path) => unix::serve(&axess, path, checks, stop).await?,
        #[cfg(not(unix))]
        Some(_) => return Err("this system has no Unix sockets".into()),
        None => serve_tcp(&axess, &options.listen, checks, stop).await?,
    };
    if has_served {
        tracing::info!(target: "axess", "stopped");
    }
    Ok(has_served)
}

fn checks(axess: &Axess, options: &Options) -> Result<Router, BoxError> {
    let config = options.file.config.display();
    let Some(authz) = &summary_of(axess).authz else {
        return Err(format!(
            r#"{config} does not say which proxy asks; add [authz] with proxy = "envoy", "nginx", "caddy" or "traefik""#
        )
        .into());
    };
    for warning in &authz.warnings {
        tracing::warn!(target: "axess", "{warning}");
    }
    // A server that would refuse every check should not start.
    match (options.listen.starts_with("unix:"), authz.layout.gate_transport) {
        (false, GateTransport::UnixSocket) => {
            return Err(format!("{config} has the unix_socket gate; give --listen unix:PATH").into());
        }
        (true, GateTransport::Tcp) => {
            return Err(
                format!("{config} has the networks or peers gate, which no Unix socket can pass").into()
            );
        }
        _ => {}
    }
    Ok(axess_authz::checks(authz.proxy, &authz.layout, &axess.layer(), &stack::route_paths(axess))?)
}

async fn serve_tcp(
    axess: &Axess,
    address: &str,
    checks: Router,
    stop: impl Future<Output = ()> + Send + 'static,
) -> Outcome {
    let Some(listener) = server::bound("--listen", address, axess.bind(address).await)? else {
        return Ok(false);
    };
    server::announce(axess, &listener)?;
    axess.serve(listener, checks).with_graceful_shutdown(stop).grace_period(server::GRACE).await?;
    Ok(true)
}
