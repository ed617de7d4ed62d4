//! Material that changes while a service runs: bundles, keys, bans and policies.
//!
//! Each piece lives in a [`Reloadable`](reloadable::Reloadable), which keeps the last good value when
//! an update fails. Updates come from watched files, or from a supervised background task. Requests that need
//! the same call to a server share it through a [`SingleFlight`](single_flight::SingleFlight).
//!
//! Depend on `axess`, which re-exports the names at this crate's root. The modules serve the other
//! Axess crates, and may change in any release.

#[cfg(feature = "tasks")]
pub mod backoff;
pub mod change;
#[cfg(feature = "tasks")]
pub mod feeder;
pub mod file;
pub mod file_set;
pub mod health;
pub mod interruption;
mod poller;
pub mod reader;
#[cfg(feature = "tasks")]
pub mod refresher;
pub mod reloadable;
mod settling;
pub mod single_flight;
pub mod source;
mod tenant_cache;
pub mod text;
pub mod timer;
mod watch;
mod workers;

pub use health::{Health, SourceStatus};
pub use tenant_cache::TenantCache;
