//! Keeps a trust store's revocation lists up to date, from files and URLs.

use std::{path::PathBuf, sync::Arc, time::SystemTime};

use axess_core::{Clock, ConfigError, TrustDomain, error::with_context};
use axess_reload::reloadable::Reloadable;

use crate::x509::{
    crl::{Crl, parse_crls},
    revocation::LoadedCrls,
};

pub(crate) type CrlSource = Reloadable<LoadedCrls>;

/// Loads the file now, and again whenever it changes.
pub(crate) fn watch_file(
    path: PathBuf,
    domain: &TrustDomain,
    clock: &Clock,
) -> Result<Arc<CrlSource>, ConfigError> {
    let (place, clock) = (path.display().to_string(), clock.clone());
    let source = new_source(domain, &place, &clock);
    source.watch(
        move |files| files.read(&path),
        move |source, bytes| {
            let (lists, expires_at) =
                loaded(parse_crls(bytes).map_err(|error| with_context(&place, error))?, &clock);
            source.set_expiring(lists, expires_at);
            Ok(())
        },
    )?;
    Ok(source)
}

/// `place` is its path or URL.
pub(crate) fn new_source(domain: &TrustDomain, place: &str, clock: &Clock) -> Arc<CrlSource> {
    Reloadable::with_defect_check(format!("crl {domain} {place}"), clock, LoadedCrls::defect)
}

/// The lists, and when the last of them expires. A retired CA's list may stand beside current ones, so the source
/// stays ready until then.
pub(crate) fn loaded(lists: Vec<Arc<Crl>>, clock: &Clock) -> (LoadedCrls, Option<SystemTime>) {
    let last_expiry = lists.iter().map(|list| list.next_update).max();
    (LoadedCrls { lists, clock: clock.clone() }, last_expiry)
}
