//! Refuses a route's path that could never be matched, or that two routes would share.

use std::collections::hash_map::Entry;

use foldhash::HashMap;
use http::Method;

use super::{error::RouteError, summary::Part};

/// Who matches a request's path to a route.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Matcher {
    /// The router of a Rust service.
    #[default]
    Axum,
    /// The authorization server, which stands in for a router in any language.
    AuthzServer,
}

/// The paths of one table so far.
#[derive(Default)]
pub(super) struct PathCheck {
    matcher: Matcher,
    /// This stands in for axum's router, only to refuse the paths that it would refuse.
    router: matchit::Router<()>,
    /// Each path, by its method and its parts without the parameters' names.
    by_shape: HashMap<(Option<Method>, Vec<Part>), String>,
}

impl PathCheck {
    pub(super) fn new(matcher: Matcher) -> Self {
        Self { matcher, ..Self::default() }
    }

    /// `is_known` says that the table has this very path already, with another method.
    pub(super) fn add(
        &mut self,
        method: Option<&Method>,
        path: &str,
        parts: &[Part],
        is_known: bool,
    ) -> Result<(), RouteError> {
        check_syntax(path, parts)?;
        match self.matcher {
            Matcher::Axum if is_known => {}
            Matcher::Axum => {
                check_for_axum(parts)?;
                self.router.insert(path, ())?;
            }
            Matcher::AuthzServer => check_no_other_syntax(path, parts)?,
        }
        match self.by_shape.entry((method.cloned(), parts.iter().map(Part::unnamed).collect())) {
            Entry::Occupied(other) if other.get() != path => {
                Err(RouteError::SameRequests(other.get().clone()))
            }
            entry => {
                entry.or_insert_with(|| path.to_owned());
                Ok(())
            }
        }
    }
}

fn check_syntax(path: &str, parts: &[Part]) -> Result<(), RouteError> {
    if !path.starts_with('/') || path.contains('?') {
        return Err(RouteError::NotAPath);
    }
    for part in parts {
        if let Part::Parameter(name) | Part::Wildcard(name) = part
            && name.contains(['/', '*'])
        {
            return Err(RouteError::BadParameterName(name.clone()));
        }
    }
    if path.split('/').any(|segment| segment.starts_with([':', '*'])) {
        return Err(RouteError::OtherParameterSyntax);
    }
    // Otherwise nothing would say where the wildcard's value begins and ends.
    if parts.iter().filter(|part| part.is_wildcard()).count() > 1 {
        return Err(RouteError::SecondWildcard);
    }
    for window in parts.windows(3) {
        if let [before, Part::Text(separator), after] = window
            && !separator.contains('/')
            && (before.is_wildcard() || after.is_wildcard())
        {
            return Err(RouteError::ParameterBesideWildcard);
        }
    }
    Ok(())
}

/// Copied from another framework, `/admin/{rest...}` or `/admin/<path:rest>` would protect less than it seems to.
fn check_no_other_syntax(path: &str, parts: &[Part]) -> Result<(), RouteError> {
    let is_word = |text: &str| {
        !text.is_empty() && text.chars().all(|each| each.is_alphanumeric() || "_-".contains(each))
    };
    let is_foreign = |part: &Part| match part {
        Part::Text(text) => text.contains(['<', '[']) || text.contains("(."),
        Part::Parameter(name) | Part::Wildcard(name) => !name.split('.').all(is_word),
    };
    if path.ends_with('*') || parts.iter().any(is_foreign) {
        Err(RouteError::OtherParameterSyntax)
    } else {
        Ok(())
    }
}

fn check_for_axum(parts: &[Part]) -> Result<(), RouteError> {
    for window in parts.windows(2) {
        match window {
            [Part::Wildcard(name), _] => return Err(RouteError::NotForAxum(format!("{{*{name}}}"))),
            [Part::Parameter(name), Part::Text(next)] if !next.starts_with('/') => {
                return Err(RouteError::NotForAxum(format!("{{{name}}} in its segment")));
            }
            _ => {}
        }
    }
    Ok(())
}
