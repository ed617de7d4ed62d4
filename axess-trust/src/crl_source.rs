//! Starts the sources of a trust store's revocation lists, and says what is wrong with one.

use std::{
    cmp::Reverse,
    path::PathBuf,
    sync::{Arc, Weak},
};

use axess_core::{ConfigError, TrustDomain, error::with_context};
use axess_reload::{reloadable::Reloadable, text};

use crate::x509::{
    ca_lists::{CaLists, Fault, may_have_fault},
    crl::Crl,
    crl_files::parse_crls,
    loaded_crls::{CrlSource, LoadedCrls, MAX_KEPT_LISTS, Origin},
};

/// Loads the file now, and again whenever it changes.
pub(crate) fn watch_file(
    path: PathBuf,
    domain: &TrustDomain,
    origin: Origin,
) -> Result<Arc<CrlSource>, ConfigError> {
    let source = new_source(format!("crl {domain} {}", origin.place), &origin);
    source.watch(
        move |files| files.read(&path),
        move |source, bytes| {
            let lists =
                parse_crls(bytes, text::decode).map_err(|error| with_context(&origin.place, error))?;
            let mut loaded = LoadedCrls::new(origin.clone(), lists);
            if let Some(held) = source.last() {
                loaded.served.iter().for_each(|list| list.note_previous(&held.served));
                loaded.kept = still_needed(&held, &loaded.served);
            }
            let expires_at = loaded.last_expiry();
            source.set_expiring(loaded, expires_at);
            Ok(())
        },
    )?;
    Ok(source)
}

/// The current lists that a file has had, and whose successors may lack their revocations: a delta that its next base has
/// not caught up with, and any list from before a restart of the numbering. A list with no successor was removed on purpose.
fn still_needed(held: &LoadedCrls, served: &[Arc<Crl>]) -> Vec<Arc<Crl>> {
    let now = held.origin.clock.now();
    let is_needed = |list: &&Arc<Crl>| {
        let mut successors =
            served.iter().filter(|new| new.is_edition_of(list) && new.may_share_issuer_with(list)).peekable();
        let may_lack_entries = |new: &Arc<Crl>| {
            new.has_lower_number_than(list)
                || ((list.is_delta() || !held.serves(list))
                    && new.is_later_than(list)
                    && !held.is_replaced(list, new, now))
        };
        list.next_update.is_some_and(|end| now < end)
            && successors.peek().is_some()
            && successors.all(may_lack_entries)
    };
    let mut needed: Vec<_> = held.lists().filter(is_needed).cloned().collect();
    needed.sort_by_key(|list| Reverse(list.this_update));
    needed.truncate(MAX_KEPT_LISTS);
    needed
}

/// A source whose health names its first fault.
pub(crate) fn new_source(name: String, origin: &Origin) -> Arc<CrlSource> {
    Reloadable::with_defect_check(name, &origin.clock, |loaded| {
        faults_of(loaded).first().map(Fault::to_string)
    })
}

/// For a store that has only files. A base without its delta, or the reverse, would refuse every caller of that CA.
pub(crate) fn check_files_are_complete(files: &[Arc<CrlSource>]) -> Result<(), ConfigError> {
    for loaded in files.iter().filter_map(|file| file.last()) {
        let mut faults = faults_of(&loaded).into_iter();
        if let Some(fault) =
            faults.find(|fault| matches!(fault, Fault::NoDelta { .. } | Fault::NoBase { .. }))
        {
            return Err(with_context(&loaded.origin.place, ConfigError::new(fault.to_string())));
        }
    }
    Ok(())
}

/// The lists are matched by name here, because only a caller may show their CA's key. No caller is judged by this.
fn faults_of(loaded: &LoadedCrls) -> Vec<Fault> {
    let now = loaded.origin.clock.now();
    let siblings = loaded.origin.siblings.get().into_iter().flatten().filter_map(Weak::upgrade);
    let siblings: Vec<_> = siblings.filter_map(|source| source.last()).collect();
    // A retired CA's list is no fault, once the URL gives a good one of another CA.
    let has_moved_on = loaded.served.iter().any(|list| list.signer().is_some());
    let kept = loaded.kept.iter().filter(|list| !has_moved_on && list.signer().is_some());
    let suspects = loaded.served.iter().chain(kept).filter(|list| may_have_fault(list, now));
    let faults = suspects.filter_map(|list| {
        let others = siblings.iter().map(|other| &**other).filter(|other| !std::ptr::eq(*other, loaded));
        CaLists::new(others.chain([loaded]), now, |other| other.may_share_issuer_with(list)).fault_of(list)
    });
    faults.collect()
}
