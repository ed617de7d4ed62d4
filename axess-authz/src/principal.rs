//! Compares `x-forwarded-client-cert` with what Envoy itself says about its client.
//!
//! Under `FORWARD_ONLY` or `ALWAYS_FORWARD_ONLY` that header is the client's own, and a Rust service cannot tell. A
//! check also has `source.principal`, which no client can write. It does not replace the header: it shows only the
//! first of several URIs, and has no thumbprint.

use axess_core::{Reason, Rejection, peer::Peer, quoting::quote};
use axess_mtls::terminator::uris_of;
use bytes::Bytes;

const ADVICE: &str =
    "set forward_client_cert_details to APPEND_FORWARD or SANITIZE_SET, and forward `uri` or `cert`";

/// The first URI of the client's certificate, or else a DNS name or the subject. It is empty if there is no certificate.
#[derive(Clone)]
pub(crate) struct SourcePrincipal(pub(crate) Bytes);

impl SourcePrincipal {
    /// `peer` is what the header says.
    pub(crate) fn check(&self, peer: Option<&Peer>) -> Result<(), Rejection> {
        let principal = String::from_utf8_lossy(&self.0);
        let Some(peer) = peer else {
            return if principal.is_empty() { Ok(()) } else { Err(disagreement(&principal, "nobody")) };
        };
        // Envoy's own client is the relay, if there is one.
        let uris = uris_of(peer.relay.as_deref().unwrap_or(peer));
        match uris.first() {
            Some(uri) if !uri.is_empty() && *uri == principal => Ok(()),
            Some(uri) => Err(disagreement(&principal, &quote(uri))),
            None if !principal.is_empty() && !principal.contains("://") => Ok(()),
            None => Err(disagreement(&principal, "a certificate without a URI")),
        }
    }
}

fn disagreement(principal: &str, named: &str) -> Rejection {
    let client =
        if principal.is_empty() { "has no certificate".into() } else { format!("is {}", quote(principal)) };
    Reason::MalformedHeader
        .because(format!("Envoy's client {client}, but the identity header names {named}; {ADVICE}"))
}
