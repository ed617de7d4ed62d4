//! Compares the route table with a router, without running a handler.
//!
//! `Router::layer` covers only the routes that were added before it. One that is added later is public, whatever
//! the table says, and no request would show that to anybody but the stranger who sends it.

use std::{collections::HashMap, sync::Arc, time::Duration};

use axess_cedar::{
    Authorizer,
    policy_set::PolicySet,
    route::{DemandSummary, RouteSample, RouteSummary},
};
use axess_core::guard::probe::{PROBE_METHOD, Probe, Protection};
use axess_mtls::tls::ServeSettings;
use axess_reload::{change::wait_until, reloadable::Reloadable};
use axum::{
    Extension, Router,
    body::Body,
    extract::{MatchedPath, Request},
    http::{Method, StatusCode, header::ALLOW},
    middleware::{Next, from_fn},
    response::IntoResponse,
};
use tower_service::Service;

/// The methods for which a router can have a handler.
const METHODS: [Method; 9] = [
    Method::GET,
    Method::HEAD,
    Method::POST,
    Method::PUT,
    Method::PATCH,
    Method::DELETE,
    Method::OPTIONS,
    Method::TRACE,
    Method::CONNECT,
];
/// A probe that misses the layer reaches the application's code, which may never answer.
const PROBE_TIMEOUT: Duration = Duration::from_secs(5);

/// A router, and a copy that says where a request would go and does not send it there.
struct RouteCheck {
    router: Router,
    reporting: Router,
    samples: Vec<RouteSample>,
}

/// Where a router sends one request.
#[derive(Clone)]
struct Destination {
    target: Target,
    protection: Protection,
    /// Whether the route has a handler for the request's method.
    has_method: bool,
}

#[derive(Clone)]
enum Target {
    Route(
        #[cfg_attr(not(feature = "config"), expect(dead_code, reason = "only the test kit reads it"))]
        MatchedPath,
    ),
    NestedService,
    Fallback,
}

/// Marks a request that has not gone to the router's fallback.
#[derive(Clone)]
struct Routed;

/// Has a server refuse to start if `router` serves a route outside the layer that needs a caller by the table.
///
/// A reload can bring such a route in later. Stopping would then take every replica down, so it is only reported.
pub(crate) fn add_to(server: &mut ServeSettings, authorizer: &Authorizer, router: &Router) {
    let source = PolicySet::source(authorizer).clone();
    let Some(first) = source.last() else { return };
    let (routes, at_start) = (first.routes(), router.clone());
    server.start_check = Box::pin(async move {
        let Some(message) = describe_unguarded(&routes, &at_start).await else { return Ok(()) };
        axess_core::log!(error, "{message}");
        Err(std::io::Error::other(axess_core::ConfigError::new(message)))
    });
    server.background = Box::pin(report_after_reloads(source, first, router.clone()));
}

async fn report_after_reloads(
    source: Arc<Reloadable<PolicySet>>,
    mut checked: Arc<PolicySet>,
    router: Router,
) {
    let mut error = None;
    loop {
        wait_until(|| source.last().is_some_and(|current| !Arc::ptr_eq(&current, &checked))).await;
        let Some(current) = source.last() else { return };
        if !Arc::ptr_eq(current.definition(), checked.definition()) {
            error = describe_unguarded(&current.routes(), &router).await;
        }
        // Each load ends the source's last error.
        if let Some(error) = &error {
            axess_core::log!(error, "{error}");
            source.fail_quietly(error, None);
        }
        checked = current;
    }
}

async fn describe_unguarded(routes: &[RouteSummary], router: &Router) -> Option<String> {
    let unguarded = RouteCheck::new(routes, router).unguarded().await;
    if unguarded.is_empty() {
        return None;
    }
    Some(format!(
        "the route table says that {} needs a caller, but it is outside the Axess layer, so anybody could call it; \
         add each such route before `.layer(axess.layer())`. If a layer outside that one shares its inner service, as \
         tower's Buffer does, give each route its own methods, and not `any`",
        unguarded.join(", ")
    ))
}

/// For the test kit: the routes of the table that `router` lacks, and then those that it serves outside the layer.
#[cfg(feature = "config")]
pub(crate) async fn missing_routes(authorizer: &Authorizer, router: &Router) -> Vec<String> {
    let routes = PolicySet::source(authorizer).last().map(|set| set.routes()).unwrap_or_default();
    let mut check = RouteCheck::new(&routes, router);
    let mut found = Vec::new();
    for sample in check.samples.iter().filter(|sample| !sample.route.is_grpc) {
        let route = &sample.route;
        let destination =
            destination(&mut check.reporting, route.method.as_ref().unwrap_or(&Method::GET), &sample.path)
                .await;
        let is_present = destination.is_some_and(|Destination { target, has_method, .. }| {
            (has_method || route.method.is_none())
                && matches!(target, Target::Route(pattern) if pattern.as_str() == route.pattern)
        });
        if !is_present {
            found.push(name_of(sample));
        }
    }
    found.extend(
        check.unguarded().await.into_iter().map(|route| format!("{route} (outside the Axess layer)")),
    );
    found
}

impl RouteCheck {
    fn new(routes: &[RouteSummary], router: &Router) -> Self {
        let samples = routes.iter().map(RouteSample::of).collect();
        let router = router.clone().with_state(());
        // These layers are the outermost, and the first answers in place of all that is behind it.
        let mut reporting = router.clone().layer(from_fn(report_destination));
        if reporting.has_routes() {
            reporting = reporting.route_layer(Extension(Routed));
        }
        Self { router, reporting, samples }
    }

    async fn unguarded(&mut self) -> Vec<String> {
        let (mut found, samples) = (Vec::new(), std::mem::take(&mut self.samples));
        let mut named_methods = HashMap::<&str, Vec<&Method>>::new();
        for sample in &samples {
            named_methods.entry(&sample.route.pattern).or_default().extend(&sample.route.method);
        }
        for sample in samples.iter().filter(|sample| sample.route.demand != DemandSummary::Public) {
            let named = named_methods.get(&*sample.route.pattern).map(Vec::as_slice).unwrap_or_default();
            for method in methods_of(sample, named) {
                if self.is_unguarded(&method, &sample.path).await {
                    found.push(name_of(sample));
                    break;
                }
            }
        }
        found
    }

    async fn is_unguarded(&mut self, method: &Method, path: &str) -> bool {
        let served = destination(&mut self.reporting, method, path).await.filter(|found| found.has_method);
        match served {
            None | Some(Destination { protection: Protection::RouteTable, .. }) => false,
            Some(Destination { target: Target::Route(_), .. }) => {
                !self.may_hide_layer(path).await || self.probe(path).await.is_err()
            }
            Some(Destination { target: Target::NestedService, .. }) => self.probe(path).await.is_err(),
            // A fallback gets every path that the router lacks, so it counts only if it says that it has this route.
            Some(Destination { target: Target::Fallback, .. }) => {
                self.probe(path).await.is_err_and(|allowed| allowed.contains(method))
            }
        }
    }

    /// Sends a probe. If no layer answers it, the error has the methods that the response allows.
    async fn probe(&mut self, path: &str) -> Result<(), Vec<Method>> {
        let (probe, mut request) = (Probe::default(), request_for(PROBE_METHOD, path).ok_or_else(Vec::new)?);
        request.extensions_mut().insert(probe.clone());
        let response = tokio::time::timeout(PROBE_TIMEOUT, self.router.call(request)).await;
        if probe.was_answered() {
            return Ok(());
        }
        let Ok(Ok(response)) = response else { return Err(Vec::new()) };
        let allowed = response.headers().get(ALLOW).and_then(|value| value.to_str().ok()).unwrap_or_default();
        Err(allowed.split(',').filter_map(|method| method.trim().parse().ok()).collect())
    }

    /// Whether a probe of this route would reach no handler, and would say something about its other methods.
    async fn may_hide_layer(&mut self, path: &str) -> bool {
        // If the layer shows here, it is not hidden, and the method in question was added after it.
        destination(&mut self.reporting, PROBE_METHOD, path)
            .await
            .is_some_and(|found| !found.has_method && found.protection == Protection::None)
    }
}

/// `None` means that no request can have this path.
async fn destination(reporting: &mut Router, method: impl AsRef<str>, path: &str) -> Option<Destination> {
    let Ok(mut response) = reporting.call(request_for(method.as_ref(), path)?).await;
    let found = response.extensions_mut().remove::<Destination>()?;
    // axum adds `Allow` exactly where the path has no handler for the method.
    Some(Destination { has_method: !response.headers().contains_key(ALLOW), ..found })
}

async fn report_destination(request: Request, next: Next) -> impl IntoResponse {
    let target = match (request.extensions().get::<MatchedPath>(), request.extensions().get()) {
        (Some(pattern), _) => Target::Route(pattern.clone()),
        (None, Some(Routed)) => Target::NestedService,
        (None, None) => Target::Fallback,
    };
    // axum adds no `Allow` to a success for CONNECT.
    (
        StatusCode::METHOD_NOT_ALLOWED,
        Extension(Destination { target, protection: Protection::inside(&next), has_method: true }),
    )
}

fn request_for(method: &str, path: &str) -> Option<Request> {
    Request::builder().method(method).uri(path).body(Body::empty()).ok()
}

/// The methods to which the table applies this route. `named` are those that have a route on the same path.
fn methods_of(sample: &RouteSample, named: &[&Method]) -> Vec<Method> {
    let covers =
        |own: &Method, method: &Method| own == method || (own == Method::GET && method == Method::HEAD);
    let is_covered = |method: &Method| match &sample.route.method {
        _ if sample.route.is_grpc => method == Method::POST,
        Some(own) => covers(own, method),
        None => !named.iter().any(|own| covers(own, method)),
    };
    METHODS.into_iter().chain(Method::from_bytes(b"QUERY")).filter(is_covered).collect()
}

fn name_of(RouteSample { route, .. }: &RouteSample) -> String {
    format!("{} {}", route.method.as_ref().map_or("*", Method::as_str), route.pattern)
}
