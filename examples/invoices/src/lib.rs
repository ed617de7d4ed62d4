//! An invoice service that Axess guards. It is a library, so that its tests can build what `main` builds.

pub mod access;
pub mod api;
pub mod database;
mod error;
mod log;
pub mod server;
