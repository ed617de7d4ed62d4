//! What a policy reads, and which callers it can apply to.
//!
//! The decision cache and the policy index rest on this, so it may err only in one direction. It may
//! say that a policy reads more than it does, or applies to more callers. It must never say less.

mod inputs;
mod policy;
mod selector;
mod tree;

pub(crate) use inputs::{ContextInput, Inputs, PrincipalRead, ResourceRead};
pub use policy::PlacedPolicy;
pub(crate) use policy::{AnalysedPolicy, Analysis, AttributeAccess};
pub use selector::variable_path;
pub(crate) use selector::{Breadth, Selector, to_entity_uid};
pub use tree::subexpressions;
