//! From a workload's ID to its tenant.
//!
//! [`TenantResolver`] is the trait, and [`PathTemplates`], [`TenantTable`], [`FixedTenant`] and
//! [`TenantFn`] implement it. The stages ask a resolver through a [`TenantMapping`].

mod mapping;
mod resolver;
mod table;
mod templates;

pub use mapping::TenantMapping;
pub use resolver::{
    Attributes, DEFAULT_TENANT, FixedTenant, Tenant, TenantError, TenantFn, TenantResolver, named_if_unnamed,
    unmapped_tenant,
};
pub use table::TenantTable;
pub use templates::{PathTemplates, TemplatePart};
