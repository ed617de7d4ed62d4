//! From the config file to [`Settings`](crate::settings::Settings). Each table has a module.
//!
//! A table that has a fault is left out, and the others are still read, so that one attempt reports every fault.

mod authz;
#[cfg(feature = "call")]
mod call;
#[cfg(feature = "cedar")]
mod cedar;
#[cfg(any(feature = "fetch", feature = "redis"))]
mod client_tls;
mod dpop;
mod faults;
mod identity;
mod limits;
mod load;
mod protected_resource;
mod relays;
mod revocation;
mod root;
mod session;
mod tenants;
mod terminator;
mod tokens;
mod translate;
mod trust;
mod values;
mod watch;

pub use load::CommandConfig;
pub use root::Config;
