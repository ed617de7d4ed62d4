//! What the subcommands have in common.

use std::path::PathBuf;

use axess::BoxError;

/// `Ok` tells good or allowed (0) from refused or failed (1). An error is a bad call or config (2).
pub(crate) type Outcome = Result<bool, BoxError>;

/// The exit status of a command that has run.
#[derive(Clone, Copy)]
pub(crate) enum Status {
    Good = 0,
    Failed = 1,
    /// A proof has neither held nor failed.
    Unknown = 3,
}

#[derive(clap::Args)]
pub(crate) struct ConfigFile {
    /// The config file
    #[arg(long, short, value_name = "FILE", default_value = "axess.toml")]
    pub(crate) config: PathBuf,
}
