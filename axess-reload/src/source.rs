//! A reloadable value of any type, as health checks and reloads see it.

use std::sync::Arc;

use axess_core::{ConfigError, stage::Stage};

use crate::health::SourceStatus;

/// A source of material, such as a bundle or a ban file.
pub trait Source: Send + Sync {
    /// Its state now. This also brings its gauges up to date.
    fn status(&self) -> SourceStatus;

    /// Reads its files now, if it has any, and applies what is new. An error means that they are bad,
    /// whether they have just become so or not.
    fn reload(&self) -> Result<(), ConfigError>;

    /// The regular look at its files. It applies a change once the next look shows that it is complete.
    fn poll(&self);
}

/// What makes us read a source's files.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Trigger {
    /// The regular poll. A writer may be half-way through.
    Poll,
    /// The application starts or asks for a reload, and so says that its own writes are complete.
    Reload,
}

/// A stage that is ready to judge requests, and the sources of its material.
pub struct StartedStage {
    /// The stage.
    pub stage: Arc<dyn Stage>,
    /// Its sources, for the stack's health and reloads.
    pub sources: Vec<Arc<dyn Source>>,
}

axess_core::opaque_debug!(StartedStage);
