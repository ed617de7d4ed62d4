//! Banned SPIFFE IDs, and the file that lists them.

use std::{collections::BTreeMap, path::Path};

use axess_core::{
    ConfigError, IdError, IdPattern, Reason, Rejection, SpiffeId, TrustDomain,
    error::{combine, malformed_content, with_context},
    pattern_map::PatternMap,
};
use axess_reload::{reloadable::Reloadable, text};

/// Banned patterns, each with its reason, which may be empty.
pub(crate) type Bans = PatternMap<String>;

/// What a ban file holds.
#[derive(Debug)]
pub(crate) struct BanFile {
    pub(crate) bans: Bans,
    shown_path: String,
    /// It has not even a comment, so it may be one that a tool has failed to write.
    is_blank: bool,
    /// The first line that names each trust domain.
    domains: BTreeMap<TrustDomain, usize>,
}

#[derive(Debug, thiserror::Error)]
enum BanFileError {
    /// A writer truncates a file first, and no ban may lapse meanwhile.
    #[error("it has become empty; to lift every ban, leave a `#` line in it")]
    Emptied,
    /// If the second ID were read as the reason, it would silently stay unbanned.
    #[error("line {0}: it holds a second ID; put each on its own line")]
    SecondId(usize),
    #[error("line {0}: {1}")]
    BadPattern(usize, #[source] IdError),
}

pub(crate) fn check(bans: &Bans, id: &SpiffeId) -> Result<(), Rejection> {
    match bans.find(id) {
        None => Ok(()),
        Some(reason) if reason.is_empty() => Err(Reason::Banned.because(format!("{id} is banned"))),
        Some(reason) => Err(Reason::Banned.because(format!("{id} is banned: {reason}"))),
    }
}

/// Loads the ban file now, and again whenever it changes. `after_loading` is called each time.
pub(crate) fn watch(
    source: &Reloadable<BanFile>,
    path: &Path,
    after_loading: impl Fn() + Send + 'static,
) -> Result<(), ConfigError> {
    let (path, shown_path) = (path.to_owned(), path.display().to_string());
    source.watch(
        move |files| files.read_deny_list(&path),
        move |source, bytes| {
            let file = parse(bytes, &shown_path).map_err(|error| with_context(&shown_path, error))?;
            if file.is_blank && source.last().is_some_and(|earlier| !earlier.is_blank) {
                return Err(with_context(&shown_path, malformed_content(BanFileError::Emptied)));
            }
            source.set(file);
            after_loading();
            Ok(())
        },
    )
}

impl BanFile {
    /// The warnings about this file, where these domains are trusted.
    pub(crate) fn review(&self, trusted: &[&TrustDomain]) -> Vec<String> {
        let path = &self.shown_path;
        if self.is_blank {
            return vec![format!(
                "{path}:1: the ban file is empty; if nobody is banned, say so in a `#` line"
            )];
        }
        let untrusted = self.domains.iter().filter(|(domain, _)| !trusted.contains(domain));
        let warning = |(domain, line)| {
            format!(
                "{path}:{line}: {domain} is not trusted, so its bans do nothing; correct it to one of {trusted:?}"
            )
        };
        untrusted.map(warning).collect()
    }
}

/// Each line holds a pattern and then, optionally, a reason. One bad line fails the whole file.
fn parse(bytes: &[u8], shown_path: &str) -> Result<BanFile, ConfigError> {
    let (mut bans, mut domains, mut errors) = (Bans::default(), BTreeMap::new(), Vec::new());
    let content = text::decode(bytes).map_err(malformed_content)?;
    for (number, line) in text::entries(&content) {
        let (pattern, reason) = line.split_once(char::is_whitespace).unwrap_or((line, ""));
        let reason = reason.trim_start().trim_start_matches('#').trim();
        match pattern.parse::<IdPattern>() {
            Ok(_) if reason.to_ascii_lowercase().starts_with("spiffe://") => {
                errors.push(BanFileError::SecondId(number))
            }
            Ok(pattern) => {
                if let Some(domain) = pattern.as_str().split('/').nth(2).and_then(|name| name.parse().ok()) {
                    domains.entry(domain).or_insert(number);
                }
                bans.insert(&pattern, reason.to_owned());
            }
            Err(error) => errors.push(BanFileError::BadPattern(number, error)),
        }
    }
    combine(errors.into_iter().map(malformed_content))?;
    Ok(BanFile { bans, shown_path: shown_path.to_owned(), is_blank: text::is_blank(&content), domains })
}

#[cfg(test)]
mod tests {
    use axess_core::ConfigErrorKind;

    use super::*;

    #[test]
    fn a_reason_may_follow_with_or_without_a_hash() {
        let bans = parse(b"spiffe://d/a leaked\nspiffe://d/b/*\t# retired\nspiffe://d/c", "").unwrap().bans;
        let detail = |id: &str| check(&bans, &id.parse().unwrap()).unwrap_err().detail().to_owned();
        assert_eq!(detail("spiffe://d/a"), "spiffe://d/a is banned: leaked");
        assert_eq!(detail("spiffe://d/b/1"), "spiffe://d/b/1 is banned: retired");
        assert_eq!(detail("spiffe://d/c"), "spiffe://d/c is banned");
    }

    #[test]
    fn every_bad_line_is_reported() {
        let error = parse(b"spiffe://d/a spiffe://d/b\nspiffe://d/ok\nbilling", "").unwrap_err();
        let lines: Vec<_> = error.faults().map(|fault| fault.split(':').next().unwrap()).collect();
        assert_eq!((lines, error.kind()), (vec!["line 1", "line 3"], ConfigErrorKind::Malformed));
    }
}
