//! Authorization with Cedar.
//!
//! Depend on `axess`, which re-exports the names at this crate's root. The modules serve the other
//! Axess crates, and may change in any release.
//!
//! | When | Module | Job |
//! |---|---|---|
//! | Before | `builder`, `settings` | Say where the files are, and what the routes are. |
//! | On loading | `watch`, `policy_set` | Replace the routes and the policies together. |
//! | | `load`, `schema`, `entity_store` | Read and validate the files. |
//! | | `analysis` | Find what each policy reads, and which callers it can apply to. |
//! | | `review` | Warn about what is valid and still cannot work. |
//! | On a request | `route` | Map the router's match to an action and a resource. |
//! | | `client_input` | Read the host, the query and the headers for the policies. |
//! | | `stage`, `ceilings`, `filter`, `access_request` | Load the application's entities, and ask the engine. |
//! | | `mcp`, `message_stage`, `primitive` | Read an MCP message, and find what it asks for. |
//! | | `due_check` | See that a handler which must check has done so. |
//! | | `engine` | Decide. `engine/cache.rs` says when a cached decision is used again, and why that is sound. |
//! | For the command | `inspect` | Say what Cedar was asked, and why no `permit` applied. |

mod access_request;
pub mod action_name;
mod analysis;
pub mod authorizer;
mod builder;
pub mod caller;
mod ceilings;
pub mod client_input;
mod context_values;
pub mod due_check;
mod engine;
mod entity;
mod entity_store;
mod extension;
mod filter;
pub mod inspect;
mod lexer;
mod load;
pub mod mcp;
mod message_stage;
pub mod policy_set;
mod primitive;
mod review;
pub mod route;
mod schema;
pub mod settings;
mod source_file;
mod spelling;
mod stage;
mod state;
mod watch;
mod workload_id;

pub use authorizer::Authorizer;
pub use builder::Cedar;
pub use caller::Caller;
pub use context_values::ContextValues;
pub use entity::{Access, Entity, EntityProvider};
pub use route::{Requirement, RouteMatch, Routes};
