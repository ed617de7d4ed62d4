//! Who may make a request, and what a caller may do.
//!
//! An answer is complete. A `permit` is left out only if Cedar finds it false for what is known, or the solver shows
//! that no admitted request meets it. Where the solver has no answer, the `permit` is listed.

mod answer;
mod given_caller;
mod inquiry;
mod of_caller;
mod of_request;
mod residual;
mod words;

pub use answer::{Access, Clause, Condition, RouteAccess};
pub(super) use of_caller::of_caller;
pub(super) use of_request::of_request;
