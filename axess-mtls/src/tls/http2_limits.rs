//! The limits of one HTTP/2 connection.
//!
//! hyper's defaults suit a connection with one client on it. Envoy's carries the requests of all its clients, so each
//! limit that refuses a stream, stalls the connection or closes it would let one of them fail the others.

use hyper_util::{rt::TokioExecutor, server::conn::auto::Http2Builder};

/// Envoy opens up to this many by default before it has read our limit, and does not send a refused one again.
const STREAMS: u16 = 1024;
/// Istio lifts that default.
const STREAMS_OF_PROXY: u16 = 8192;
/// Envoy takes 60 KiB from a client, and adds its own. At four times the limit, h2 closes the connection.
const HEADER_BYTES: u32 = 64 << 10;
/// An upload that its handler is not reading fills its own window, and that much of the connection's.
const STREAM_WINDOW_BYTES: u32 = 256 << 10;
const CONNECTION_WINDOW_BYTES: u32 = 32 << 20;
/// The malformed requests in a connection's whole life. With no limit, a peer that does not read our resets could
/// fill the memory with them.
const MALFORMED_STREAMS: usize = 1 << 16;

pub(super) fn apply(http2: &mut Http2Builder<'_, TokioExecutor>, is_behind_proxy: bool) {
    let streams = if is_behind_proxy { STREAMS_OF_PROXY } else { STREAMS };
    // By default, 20 cancellations at once close the connection.
    http2.max_concurrent_streams(u32::from(streams)).max_pending_accept_reset_streams(usize::from(streams));
    if is_behind_proxy {
        http2
            .max_header_list_size(HEADER_BYTES)
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .max_local_error_reset_streams(MALFORMED_STREAMS);
    }
}
