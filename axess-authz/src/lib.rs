//! Answers a proxy that asks whether a request may pass. It is what `axess authz` serves, and is not public API.
//!
//! A check becomes the request that it describes, and that goes through the same layer as in a Rust service.
//!
//! | Step | Where |
//! |---|---|
//! | The proxy's check becomes a request. | `envoy` or `forward`, and `original` |
//! | The terminator's gate proves that the proxy is asking. | the layer |
//! | Headers that could mislead the application are refused. | `stage`, with `headers` and `principal` |
//! | The other ways in which the application could read the request are listed. | `stage`, with `readings` |
//! | The certificate, the token and the policies are checked. | the layer |
//! | The policies must admit each other reading too. | `stage` |
//! | The outcome becomes the proxy's answer. | `judge`, then `envoy` or `forward` |
//!
//! A proxy takes any success for permission. So the router that [`checks`] gives has no other routes, not even for health.
//! It serves only the protected resource's metadata, to a request that is no check.

mod envoy;
mod forward;
mod headers;
mod judge;
mod live_routes;
mod original;
mod principal;
mod readings;
mod rewrites;
mod routes;
mod stage;

use axess_core::{ConfigError, Guard, pipeline::Pipeline, proxy::Proxy, stage::StageKind};
use axess_mtls::terminator::HeaderLayout;
use axum::Router;
pub use forward::is_forwarded_check;
use judge::Judge;
pub use live_routes::LiveRoutes;
pub use routes::RouteIndex;
pub use stage::with_server_stages;

/// The service that `proxy` asks. `layer` is a whole stack, whose terminator has this `layout` and requires its gate.
pub fn checks(
    proxy: Proxy,
    layout: &HeaderLayout,
    layer: &Guard,
    routes: &LiveRoutes,
) -> Result<Router, ConfigError> {
    if Pipeline::of(layer).stage(StageKind::Terminator).is_none() {
        return Err(ConfigError::new(
            "the authorization server needs a terminator, whose gate proves who is asking",
        ));
    }
    let judge = Judge::new(with_server_stages(layer, routes), routes);
    let resource = Pipeline::of(layer).protected_resource.clone();
    Ok(match proxy {
        Proxy::Envoy | Proxy::Istio => envoy::router(judge, layout)?,
        Proxy::Nginx => forward::router(judge, &forward::NGINX, resource),
        Proxy::IngressNginx => forward::router(judge, &forward::INGRESS_NGINX, resource),
        Proxy::Caddy | Proxy::Traefik => forward::router(judge, &forward::CADDY_AND_TRAEFIK, resource),
    })
}
