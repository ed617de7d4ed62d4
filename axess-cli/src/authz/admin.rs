//! Health and metrics. They have a port of their own, because a proxy takes any success for permission.

use axess::{Axess, BoxError, Reason, Rejection, tls::Listener};
use axum::{Router, extract::Request, middleware::map_request, routing::get};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};

use crate::{log::ServerLog, server};

pub(super) fn install_recorder() -> Result<PrometheusHandle, BoxError> {
    Ok(PrometheusBuilder::new().install_recorder()?)
}

/// `None` means that it could not listen, and has said so.
pub(super) async fn listen(log: &ServerLog, address: &str) -> Result<Option<Listener>, BoxError> {
    let tcp = tokio::net::TcpListener::bind(address).await;
    let Some(tcp) = server::bound(log, "--admin", address, tcp)? else { return Ok(None) };
    tracing::info!(target: "axess", "health and metrics are on http://{}", tcp.local_addr()?);
    Ok(Some(Listener::plain(tcp)))
}

pub(super) fn router(axess: &Axess, log: &ServerLog, metrics: PrometheusHandle) -> Router {
    let (stack, server_log) = (axess.clone(), log.clone());
    let render = async move || {
        // This brings the gauges of the sources' ages up to date.
        stack.health();
        ::metrics::counter!("axess_log_lines_lost_total").absolute(server_log.lost_lines());
        metrics.render()
    };
    server::health_routes(axess, log).route("/metrics", get(render)).layer(map_request(refuse_checks))
}

/// A proxy that is pointed at this port by mistake must not let its clients through.
async fn refuse_checks(request: Request) -> Result<Request, Rejection> {
    if !axess_authz::is_forwarded_check(request.headers()) {
        return Ok(request);
    }
    let refusal =
        Reason::InvalidRequest.because("a proxy's check has come to --admin; point the proxy at --listen");
    tracing::warn!(target: "axess", "{refusal}");
    Err(refusal)
}
