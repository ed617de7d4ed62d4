//! Matches requests by the route table as it is now. A reload of the config replaces that table.

use std::sync::{Arc, Weak};

use arc_swap::ArcSwapOption;
use axess_cedar::{
    Authorizer,
    due_check::note_check,
    policy_set::{MatchedWith, PolicySet},
};
use axess_core::Guard;
use axess_reload::reloadable::Reloadable;
use axum::{
    Router,
    extract::{OriginalUri, Request},
    handler::Handler,
    middleware::map_request,
};
use http::request::Parts;

use crate::routes::RouteIndex;

/// The routes of an authorizer's current policy set. Without an authorizer, no request has a route.
#[derive(Clone, Debug)]
pub struct LiveRoutes(Option<Arc<Indexer>>);

#[derive(Debug)]
struct Indexer {
    policies: Arc<Reloadable<PolicySet>>,
    last: ArcSwapOption<Indexed>,
}

#[derive(Debug)]
struct Indexed {
    /// It is weak, so that no request frees a replaced set.
    policies: Weak<PolicySet>,
    index: RouteIndex,
    of_ceilings: Vec<RouteIndex>,
}

impl LiveRoutes {
    /// Follows the authorizer's reloads.
    pub fn of(authorizer: Option<&Authorizer>) -> Self {
        let policies = authorizer.map(|authorizer| PolicySet::source(authorizer).clone());
        Self(policies.map(|policies| Arc::new(Indexer { policies, last: ArcSwapOption::empty() })))
    }

    /// A router that sends every request through `guard` to `handler`, with its match.
    pub fn router<T: 'static>(&self, guard: Guard, handler: impl Handler<T, ()>) -> Router {
        let routes = self.clone();
        let add_match = move |request| std::future::ready(routes.with_match(request));
        // It stands in for the application's handlers, which are taken to make their checks.
        let as_checked = async |request: Request| {
            note_check(request.extensions());
            request
        };
        Router::new()
            .fallback(handler.layer(map_request(as_checked)))
            .layer(guard)
            .layer(map_request(add_match))
    }

    /// The request with what a router leaves in its extensions, and with the set that must decide it.
    pub(crate) fn with_match(&self, mut request: Request) -> Request {
        if let Some(indexer) = &self.0
            && let Some(policies) = indexer.policies.last()
        {
            let (method, path) = (request.method(), request.uri().path());
            let (matched, is_rerouted) =
                indexer.with_indexed(&policies, |Indexed { index, of_ceilings, .. }| {
                    let pattern_in =
                        |index: &RouteIndex| index.find(Some(method), path).map(|(_, found)| found.pattern);
                    let is_rerouted = of_ceilings
                        .iter()
                        .filter_map(pattern_in)
                        .any(|old| pattern_in(index).is_some_and(|new| new != old));
                    (index.table_match(method, path), is_rerouted)
                });
            if let Some(matched) = matched {
                request.extensions_mut().insert(matched);
            }
            request.extensions_mut().insert(MatchedWith { policies, is_rerouted });
        }
        let as_sent = OriginalUri(request.uri().clone());
        request.extensions_mut().insert(as_sent);
        request
    }

    /// What `ask` finds in the routes that the request was matched to, and in those of their ceilings.
    ///
    /// `None` means that there is no route table.
    pub(crate) fn with_index_of<R>(
        &self,
        request: &Parts,
        ask: impl FnOnce(&RouteIndex, &[RouteIndex]) -> R,
    ) -> Option<R> {
        let MatchedWith { policies, .. } = request.extensions.get()?;
        Some(self.0.as_ref()?.with_indexed(policies, |indexed| ask(&indexed.index, &indexed.of_ceilings)))
    }
}

impl Indexer {
    fn with_indexed<R>(&self, policies: &Arc<PolicySet>, ask: impl FnOnce(&Indexed) -> R) -> R {
        if let Some(last) = self.last.load().as_deref()
            && last.policies.as_ptr() == Arc::as_ptr(policies)
        {
            return ask(last);
        }
        let index_of = |set: &Arc<PolicySet>| RouteIndex::new(&set.routes());
        let of_ceilings = policies.ceilings().iter().map(index_of).collect();
        let indexed =
            Arc::new(Indexed { policies: Arc::downgrade(policies), index: index_of(policies), of_ceilings });
        self.last.store(Some(indexed.clone()));
        ask(&indexed)
    }
}
