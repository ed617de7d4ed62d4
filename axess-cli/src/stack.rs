//! Starts a whole stack for one report.

use std::{path::Path, time::Duration};

use axess::{Axess, Clock, ConfigError, internal::CommandConfig};
use axess_reload::change::wait_until;

/// Longer than any one fetch may take.
const SETTLE_TIMEOUT: Duration = Duration::from_secs(35);

/// Starts all that a config describes, and waits until each background source has loaded or has failed once.
pub(crate) async fn start_and_settle(config: &Path, clock: Clock) -> Result<Axess, ConfigError> {
    let axess = CommandConfig::read(config)?.start(clock).await?;
    let is_settled =
        || axess.health().sources.iter().all(|source| source.ready || source.last_error.is_some());
    // One that is still silent shows as not ready.
    let _ = tokio::time::timeout(SETTLE_TIMEOUT, wait_until(is_settled)).await;
    Ok(axess)
}
