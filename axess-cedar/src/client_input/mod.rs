//! The host, the query and the headers, as policies see them.
//!
//! The application reads these again, with its own framework. So whatever it could read in another way than we do
//! is refused, and only in a request whose policies read that part.

mod as_sent;
mod headers;
mod host;
mod members;
mod query;

pub use as_sent::AsSent;
pub(crate) use headers::declared_headers;
pub(crate) use host::{host_of, is_normal_host};
pub(crate) use query::declared_parameters;
