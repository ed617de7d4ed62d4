//! Calls another workload with our certificate and a token.
//!
//! # Why no call pairs a new certificate with an old token
//!
//! A pooled connection goes on presenting the certificate of its handshake, and a bound token fits one certificate.
//! So nothing here asks the identity for "the current certificate" during a handshake. `credentials` takes one
//! certificate, gets a token over connections that can present only that one, and keeps the two as a pair. A call takes
//! a pair, and `transport` gives it a pool that can present only the pair's certificate. That is why the layer wraps a
//! way to make clients, and not a client.
//!
//! | To learn | Read |
//! |---|---|
//! | When a token is renewed, and who waits | `credentials`; for users, `exchanges` too |
//! | Where a token may be sent | `origin` |
//! | When a request is sent again | `client` and `body` |
//! | What is sent to a token endpoint, and believed of its answer | `oauth`, `entra` and `token` |

mod assertion;
mod body;
mod callee;
mod client;
mod credentials;
mod dpop;
mod entra;
mod error;
mod exchanges;
mod google;
mod grant;
mod layer;
mod oauth;
mod origin;
mod state;
mod tls;
mod token;
mod transport;
#[cfg(feature = "reqwest")]
mod with_reqwest;
#[cfg(feature = "tonic")]
mod with_tonic;

pub use assertion::Assertion;
pub use callee::{Callee, calling_nobody};
pub use client::Client;
pub use entra::Entra;
pub use error::{CallError, CallErrorKind};
pub use layer::CallLayer;
pub use oauth::OAuth;
