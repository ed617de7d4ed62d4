//! Authorization with Cedar. Depend on `axess`, which re-exports what is public.

mod authorizer;
mod caller;
mod engine;
mod entity;
mod load;
mod route;
mod settings;
mod stage;

#[doc(hidden)]
pub mod internal;

pub use authorizer::Authorizer;
pub use caller::Caller;
pub use entity::{Access, Entity, EntityProvider};
pub use route::{Requirement, RouteMatch};
pub use settings::Cedar;
