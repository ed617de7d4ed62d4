//! Test cases and proofs about one config. The `axess` command prints what it finds. It is not public API, and no
//! service builds it.
//!
//! | Module | Job |
//! |---|---|
//! | [`cases`], [`case_file`] | Read a policy author's cases, and compare each outcome with the expected one. |
//! | [`runner`] | Runs a case through the real Cedar stage. |
//! | [`proof`] | Asks a solver about all requests at once, and replays each answer as a case. |
//! | [`learn`] | Turns an audit log into policies and cases. |

mod case_entities;
pub mod case_file;
mod case_text;
pub mod cases;
pub mod learn;
pub mod observed;
pub mod proof;
pub mod request;
pub mod runner;

mod tenant_routes;
pub mod time;
