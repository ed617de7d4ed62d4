//! `axess authz` answers a proxy that asks about each request.

mod admin;
#[cfg(unix)]
mod unix;

use axess::{Axess, BoxError, internal::Settings};
use axess_authz::LiveRoutes;
use axess_core::proxy::Proxy;
use axess_mtls::{
    terminator::GateTransport,
    tls::{Listener, Peers, Serve, ServeSettings},
};
use axum::Router;

use crate::{
    command::{ConfigFile, Outcome},
    log::{self, ServerLog},
    server,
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
    #[command(flatten)]
    pub(crate) log: log::Options,
}

pub(crate) async fn run(options: Options, log: &ServerLog) -> Outcome {
    // The recorder comes first, so that it counts the first loads too.
    let metrics = options.admin.as_ref().map(|_| admin::install_recorder()).transpose()?;
    let axess = server::start(&options.file.config).await?;
    let checks = checks(&axess, &options)?;
    let stop = server::stop_signal()?;
    if let Some((address, metrics)) = options.admin.as_ref().zip(metrics) {
        let Some(listener) = admin::listen(log, address).await? else { return Ok(false) };
        tokio::spawn(serve(listener, admin::router(&axess, log, metrics), Peers::Callers).into_future());
    }
    let listener = match options.listen.strip_prefix("unix:") {
        #[cfg(unix)]
        Some(path) => unix::listen(&axess, log, path).await?,
        #[cfg(not(unix))]
        Some(_) => return Err("this system has no Unix sockets".into()),
        None => server::listen(&axess, log, &options.listen).await?,
    };
    let Some(listener) = listener else { return Ok(false) };
    let peers = Peers::Checks { is_gate_enforced: !axess.health().observe_only };
    serve(listener, checks, peers).with_graceful_shutdown(stop).grace_period(server::GRACE).await?;
    tracing::info!(target: "axess", "stopped");
    Ok(true)
}

/// `Axess::serve` would probe `router` for the routes of the table. Those are the guarded service's, and not ours.
fn serve(listener: Listener, router: Router, peers: Peers) -> Serve {
    axess_mtls::tls::serve(listener, router.with_state(()), ServeSettings::new(true, peers))
}

fn checks(axess: &Axess, options: &Options) -> Result<Router, BoxError> {
    let config = options.file.config.display();
    let settings = Settings::of(axess);
    let Some((proxy, layout)) = settings.authz.zip(settings.header_layout()) else {
        return Err(format!(
            "{config} does not say which proxy asks; add [authz] with proxy = {}",
            Proxy::NAMES
        )
        .into());
    };
    for warning in settings.authz_warnings() {
        tracing::warn!(target: "axess", "{warning}");
    }
    // A server that would refuse every check should not start.
    match (options.listen.starts_with("unix:"), layout.gate_transport) {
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
    Ok(axess_authz::checks(proxy, &layout, &axess.layer(), &LiveRoutes::of(axess.authorizer()))?)
}
