//! Asks a solver whether some request can do a thing, and finds such a request.
//!
//! | Step | Module |
//! |---|---|
//! | Load a config, and replay requests through it | `side`, `credentials` |
//! | Split all requests by the route that they take | `regions`, `overlap`, `request_set`, `messages` |
//! | Restate the policies for one action | `rules`, `members`, `syntax`, `mentions`, `schema` |
//! | Let entities and claims be absent, and requests be malformed | `absence`, `types`, `input_checks`, `flaws` |
//! | State what holds of every real request | `callers`, `whole_call`, `request_facts`, `route_demands`, in Cedar by way of `formula` and `forms` |
//! | Ask until the answer can be real | `question`, `search`, `wishes`, `solver`, `model`, `memo` |
//! | Decide patterns on strings, which the solver is slow at | `patterns`, `strings`, `grammar`, `constraints` |
//! | Turn the answer into a test case | `witness`, `witness_call`, `simplify`, `example` |
//! | Put the questions of `axess diff` | `commands`, `comparison`, `direction`, `causes`, `obstacles`, `settings`, `side_effects` |
//! | Put those of `axess prove` and `axess access` | `properties`, `prover`, `isolation`, `tenant_sources`, `liveness`, `access` |
//!
//! Two rules keep the answers honest. Each fact that the solver is told must hold of every real request, so
//! that "there is none" is true. And nothing that it finds counts until the real layer has decided it the same way.
//! Whatever falls between is unknown. [`axess_core::callers`] says what is believed about callers, and
//! `against_stages` tests that.
//!
//! | Word | Meaning |
//! |---|---|
//! | side | One config. `axess diff` has two. |
//! | ghost | A member of the context that only the solver has, for what Cedar cannot read, such as an entity's ID |
//! | flag | A ghost that stands for the result of one `like` |
//! | model | The request and entities that the solver has found. Its strings are made up. |
//! | witness | A model, written as a test case |

mod absence;
mod access;
#[cfg(test)]
mod against_stages;
mod callers;
mod causes;
mod commands;
mod comparison;
mod constraints;
mod credential_changes;
mod credentials;
mod direction;
mod example;
mod flaws;
mod forms;
pub(crate) mod formula;
mod grammar;
mod input_checks;
mod isolation;
mod liveness;
pub(crate) mod members;
mod memo;
mod mentions;
mod messages;
mod model;
mod obstacles;
mod overlap;
mod patterns;
mod properties;
mod prover;
mod question;
mod regions;
mod request_facts;
pub(crate) mod request_set;
mod route_demands;
mod rules;
pub(crate) mod schema;
mod search;
mod settings;
mod side;
mod side_effects;
mod simplify;
mod solver;
mod strings;
mod syntax;
mod tenant_sources;
mod types;
mod verdict;
mod whole_call;
mod wishes;
mod witness;
mod witness_call;

pub use access::{Access, Clause, Condition, RouteAccess};
pub use commands::{ASSUMPTIONS, Subject, access, diff, prove};
pub use verdict::{Example, Finding, Progress, Verdict};
