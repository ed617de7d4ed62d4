//! The record of each admission and refusal: a metric, and an event for the log or the application's sink.

mod event;
mod record;

use std::sync::Arc;

pub use event::AuditEvent;
pub use record::AuditRecord;

use crate::{call::Call, panics::contain, rejection::Rejection};

/// The application's receiver of audit events.
///
/// It travels in the request's extensions, so that later layers and handlers report to the same place.
#[derive(Clone)]
pub struct AuditSink(pub(crate) Arc<dyn Fn(&AuditEvent<'_>) + Send + Sync>);

/// Counts a request's outcome, and sends its audit event. No rejection means that it was admitted.
pub fn report(call: &Call, rejection: Option<&Rejection>) {
    let event = AuditEvent { call, rejection };
    contain(|| {
        let counter = match rejection.map(|rejection| rejection.reason().as_str()) {
            // Constant labels cost no allocation.
            None => metrics::counter!("axess_requests_total", "outcome" => "allowed", "reason" => "none"),
            Some(reason) => {
                metrics::counter!("axess_requests_total", "outcome" => event.outcome(), "reason" => reason)
            }
        };
        counter.increment(1);
    });
    match call.parts.extensions.get::<AuditSink>() {
        Some(AuditSink(sink)) => sink(&event),
        None => contain(|| event.log()),
    }
}

/// Counts and logs a refused TLS handshake. There is no request yet, so no sink gets an event.
pub fn report_refused_handshake(rejection: &Rejection) {
    let reason = rejection.reason().as_str();
    contain(|| metrics::counter!("axess_handshakes_refused_total", "reason" => reason).increment(1));
    contain(
        || tracing::warn!(target: "axess::audit", outcome = "handshake refused", reason, detail = rejection.detail()),
    );
}

crate::opaque_debug!(AuditSink);
