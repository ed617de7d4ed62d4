//! In-process TLS.
//!
//! The handshake always makes a client prove that it holds its certificate's key. By default it does no
//! more, and the [resolver](crate::resolver) judges the chain when a request comes. A bad caller then gets
//! a 401 with a reason, and a ban applies on a connection that is open already.
//!
//! # The life of a connection
//!
//! 1. The `listener` or the `acceptor` gets a socket, and `capacity` finds it a place.
//! 2. `intake` runs the `handshake`, and starts the timers of `closing`.
//! 3. hyper reads and writes the `stream`, under [`Serve`] or another server.
//! 4. The stream's `tracker` tells when no request is under way, so that closing fails none.

#[cfg(feature = "axum-server")]
mod acceptor;
mod capacity;
#[cfg(feature = "tonic")]
mod grpc;
mod handshake;
mod http1;
mod http2;
mod http2_limits;
mod intake;
mod listener;
mod serve;
mod settings;
mod socket;
mod stream;
mod tracker;
mod verifier;
mod warning;

#[cfg(feature = "axum-server")]
pub use acceptor::{Acceptor, WithConnection};
pub use http2_limits::Peers;
pub use listener::Listener;
pub use serve::{Serve, ServeSettings, serve};
pub use settings::{ClientCertificates, Tls, TlsOptions};
pub use stream::Stream;
