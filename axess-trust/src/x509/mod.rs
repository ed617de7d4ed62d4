//! X.509 certificates: reading them, the SVID profile, path validation and revocation.

pub(crate) mod ca_lists;
pub mod chain;
pub(crate) mod crl;
mod crl_extensions;
pub(crate) mod crl_files;
mod diagnosis;
pub mod files;
mod intermediates;
mod lineage;
pub(crate) mod loaded_crls;
pub(crate) mod name;
pub mod parsed;
mod path_checks;
pub(crate) mod revocation;
mod root;
mod signature;
pub mod svid;
mod uri_constraints;
