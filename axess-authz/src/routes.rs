//! A router that stands in for the application's, which we cannot see.

use std::collections::BTreeSet;

use axess_core::Guard;
use axum::{
    Router,
    extract::{MatchedPath, Request},
    handler::Handler,
    middleware::map_request,
    routing::any,
};

/// The paths of a route table.
#[derive(Debug, Default)]
pub struct RoutePaths {
    http: BTreeSet<String>,
    /// Each gRPC method, and a wildcard for each service. None collides with an HTTP route.
    grpc: BTreeSet<String>,
}

impl RoutePaths {
    /// `http` are a router's patterns, and each of `grpc` is `/package.Service/Method`.
    pub fn new(http: Vec<String>, grpc: Vec<String>) -> Self {
        let http = BTreeSet::from_iter(http);
        // This stands in for axum's router, which would panic where this one fails.
        let mut taken = matchit::Router::new();
        for path in &http {
            let _ = taken.insert(path, ());
        }
        // tonic takes a service's whole prefix, so that a method which the table lacks is refused.
        let services = grpc.iter().filter_map(|path| Some(format!("{}/{{*rest}}", path.rsplit_once('/')?.0)));
        let wanted: BTreeSet<_> = services.chain(grpc.iter().cloned()).collect();
        // axum takes no segment that starts with a colon, and no gRPC server has such a name.
        let grpc = wanted
            .into_iter()
            .filter(|path| !path.contains("/:") && taken.insert(path, ()).is_ok())
            .collect();
        Self { http, grpc }
    }

    /// A router that sends every request through `guard` to `handler`.
    pub fn router<T: 'static>(&self, guard: Guard, handler: impl Handler<T, ()>) -> Router {
        let mut router = Router::new();
        for path in &self.http {
            router = router.route(path, any(handler.clone()));
        }
        router = router.fallback(handler.clone()).layer(guard.clone());
        // Without a route of its own, a gRPC method would get the requirement of an HTTP route such as `/{*rest}`.
        let grpc_method = any(handler).layer(guard).layer(map_request(forget_match));
        for path in &self.grpc {
            router = router.route(path, grpc_method.clone());
        }
        router
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = &str> {
        self.http.iter().chain(&self.grpc).map(String::as_str)
    }
}

/// The route table looks for a gRPC method where no HTTP route has matched.
async fn forget_match(mut request: Request) -> Request {
    request.extensions_mut().remove::<MatchedPath>();
    request
}
