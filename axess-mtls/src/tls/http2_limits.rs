//! The limits of one HTTP/2 connection.
//!
//! hyper's defaults suit a connection with one client on it. Envoy's carries the requests of all its clients, so each
//! limit that refuses a stream, stalls the connection or closes it would let one of them fail the others.

use hyper_util::{rt::TokioExecutor, server::conn::auto::Http2Builder};

/// Envoy opens up to this many by default before it has read our limit, and does not send a refused one again.
const STREAMS: u16 = 1024;
/// Istio lifts that default, and a check takes so little time that a burst is all that fills a connection.
const STREAMS_OF_CHECKS: u16 = 8192;
/// With this many open, no more is read from a peer that has yet to pass the gate. The proxy passes it with the
/// headers of its first request, and the rest of its burst waits in the socket meanwhile.
pub(super) const STREAMS_OF_STRANGER: usize = 32;
/// One read from such a peer. hyper begins all the streams in it at once.
pub(super) const READ_BYTES_OF_STRANGER: usize = 512;
/// Envoy takes 60 KiB from a client, and adds its own. At four times the limit, h2 closes the connection.
const HEADER_BYTES: u32 = 64 << 10;
/// An upload that its handler is not reading fills its own window, and that much of the connection's.
const STREAM_WINDOW_BYTES: u32 = 256 << 10;
const CONNECTION_WINDOW_BYTES: u32 = 32 << 20;
/// The malformed requests in a connection's whole life. With no limit, a peer that does not read our resets could
/// fill the memory with them.
const MALFORMED_STREAMS: usize = 1 << 16;

/// Who is expected to connect.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Peers {
    /// Callers themselves.
    Callers,
    /// A terminator, and perhaps callers who bypass it.
    Proxy,
    /// A proxy that asks the authorization server.
    Checks {
        /// Whether every request is judged at the gate, on its headers alone. Otherwise an honest peer might never
        /// authenticate, and holding it back would stall it.
        is_gate_enforced: bool,
    },
}

pub(super) fn apply(http2: &mut Http2Builder<'_, TokioExecutor>, peers: Peers) {
    let streams = if matches!(peers, Peers::Checks { .. }) { STREAMS_OF_CHECKS } else { STREAMS };
    // By default, 20 cancellations at once close the connection.
    http2.max_concurrent_streams(u32::from(streams)).max_pending_accept_reset_streams(usize::from(streams));
    if peers != Peers::Callers {
        http2
            .max_header_list_size(HEADER_BYTES)
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .max_local_error_reset_streams(MALFORMED_STREAMS);
    }
}
