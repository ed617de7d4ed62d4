//! What a policy reads, and which callers it can apply to.
//!
//! The decision cache and the policy index rest on this, so it may err only in one direction. It may
//! say that a policy reads more than it does, or applies to more callers. It must never say less.

mod attributes;
mod boundaries;
mod checked;
mod inputs;
mod policy;
mod reach;
mod selector;
mod time;
mod tree;

pub(crate) use attributes::{AttributeRead, AttributeReads};
pub use checked::CheckedInputs;
pub(crate) use inputs::{ContextInput, Inputs, PrincipalRead};
pub use policy::PlacedPolicy;
pub(crate) use policy::{AnalysedPolicy, Analysis, AttributeAccess, HasTest};
pub(crate) use reach::{Link, Reach};
pub use selector::variable_path;
pub(crate) use selector::{Breadth, Selector, to_entity_uid};
pub(crate) use time::TimeBoundaries;
pub use tree::subexpressions;
pub(crate) use tree::{condition_parts, named_types};
