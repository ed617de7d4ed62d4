//! The requests that one question is about: those on a route, or the checks of an action in a handler.

use std::collections::BTreeMap;

use axess_cedar::{
    mcp::Primitive,
    route::{DemandSummary, Part, ResourceSummary, RouteSummary},
};
use axess_core::route::TableMatch;

use super::{formula::Pattern, messages::primitive_of};
use crate::tenant_routes::tenant_template;

/// The methods that a route can name. `HEAD` counts as `GET`.
pub(crate) const METHODS: [&str; 9] =
    ["GET", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "TRACE", "CONNECT", "QUERY"];
/// Stands for every method that is none of those.
pub(super) const OTHER_METHOD: &str = "PURGE";

/// A route's parameters by name.
pub(crate) type Params = BTreeMap<String, String>;

/// An action and a type of resource.
pub(crate) type Target<'a> = (&'a str, &'a str);

#[derive(Clone)]
pub(super) enum RequestSet<'a> {
    Route(OnRoute<'a>),
    /// A check in a handler, which no route describes.
    Handler {
        action: &'a str,
        resource_type: &'a str,
    },
}

/// The requests that take one route.
#[derive(Clone)]
pub(super) struct OnRoute<'a> {
    pub(super) route: &'a RouteSummary,
    pub(super) methods: Vec<&'static str>,
    /// What each parameter must match. Another route with a longer fixed part may narrow one.
    pub(super) params: BTreeMap<String, Pattern>,
}

impl OnRoute<'_> {
    /// The method for an example, where no policy reads it.
    pub(super) fn usual_method(&self) -> Option<&'static str> {
        if self.route.is_grpc { Some("POST") } else { self.methods.first().copied() }
    }
}

impl<'a> RequestSet<'a> {
    /// The action and the type of resource. `None` means that no permit is needed.
    pub(super) fn target(&self) -> Option<Target<'a>> {
        match self {
            Self::Handler { action, resource_type } => Some((action, resource_type)),
            Self::Route(on) => target_of(on.route),
        }
    }

    pub(super) fn route(&self) -> Option<&'a RouteSummary> {
        if let Self::Route(on) = self { Some(on.route) } else { None }
    }

    pub(super) fn primitive(&self) -> Option<Primitive> {
        primitive_of(self.route()?)
    }

    pub(super) fn is_public(&self) -> bool {
        self.route().is_some_and(|route| route.demand == DemandSummary::Public)
    }

    pub(super) fn resource(&self) -> Option<&'a ResourceSummary> {
        resource_of(self.route()?)
    }

    pub(super) fn tenant_template(&self) -> Option<&'a [Part]> {
        tenant_template(self.route()?)
    }

    /// The method and path of one of its requests.
    pub(super) fn sample_request(&self) -> Option<String> {
        let Self::Route(on) = self else { return None };
        let params = on.params.iter().map(|(name, pattern)| (name.clone(), pattern.sample())).collect();
        Some(format!("{} {}", on.usual_method()?, fill_plain(&on.route.path, &params)))
    }

    /// Its name in a report.
    pub(super) fn title(&self) -> String {
        match self {
            Self::Handler { action, resource_type } => format!("{action} on {resource_type}, in a handler"),
            Self::Route(on) if on.route.is_grpc => {
                format!("gRPC {}", on.route.pattern.trim_start_matches('/'))
            }
            Self::Route(on) => {
                format!(
                    "{} {}{}",
                    on.route.method.as_ref().map_or("*", |method| method.as_str()),
                    on.route.pattern,
                    primitive_of(on.route)
                        .map(|primitive| format!(", {}", primitive.method()))
                        .unwrap_or_default()
                )
            }
        }
    }
}

pub(crate) fn params_of(matched: &TableMatch) -> Params {
    matched
        .params
        .iter()
        .map(|(name, value)| (name.to_string(), String::from_utf8_lossy(value).into()))
        .collect()
}

pub(crate) fn target_of(route: &RouteSummary) -> Option<Target<'_>> {
    let DemandSummary::Permit(action, resource) = &route.demand else { return None };
    Some((action, &resource.entity_type))
}

pub(crate) fn resource_of(route: &RouteSummary) -> Option<&ResourceSummary> {
    let DemandSummary::Permit(_, resource) = &route.demand else { return None };
    Some(resource)
}

/// Each parameter that a separator follows in the resource's ID or tenant, with a pattern that it must not match.
///
/// The layer refuses a value in which the separator occurs, or begins.
pub(super) fn separator_patterns(resource: &ResourceSummary) -> Vec<(&str, Pattern)> {
    let mut patterns = Vec::new();
    for parts in resource.tenant.iter().chain([&resource.id]).flat_map(|template| template.windows(3)) {
        let [Part::Parameter(name) | Part::Wildcard(name), Part::Text(separator), _] = parts else {
            continue;
        };
        patterns.push((name.as_str(), Pattern::between(&["", separator, ""])));
        let halves = (1..separator.len()).filter_map(|at| separator.split_at_checked(at));
        let overlapping = halves.filter(|(_, rest)| separator.starts_with(rest));
        patterns.extend(overlapping.map(|(start, _)| (name.as_str(), Pattern::between(&["", start]))));
    }
    patterns
}

/// A template with its parameters filled in, each written by `write`.
pub(super) fn fill(template: &[Part], params: &Params, write: impl Fn(&Part, &str) -> String) -> String {
    let filled = template.iter().map(|part| match part {
        Part::Text(text) => text.clone(),
        Part::Parameter(name) | Part::Wildcard(name) => {
            write(part, params.get(name).map_or("", String::as_str))
        }
    });
    filled.collect()
}

/// A resource's ID or tenant.
pub(crate) fn fill_plain(template: &[Part], params: &Params) -> String {
    fill(template, params, |_, value| value.to_owned())
}

/// The names and values that fill a template to `text`. A value ends where the text after it first occurs.
pub(super) fn unfill<'a>(template: &'a [Part], text: &'a str) -> Option<Vec<(&'a str, &'a str)>> {
    match template {
        [] => text.is_empty().then(Vec::new),
        [Part::Text(fixed), rest @ ..] => unfill(rest, text.strip_prefix(fixed)?),
        [Part::Parameter(name) | Part::Wildcard(name), rest @ ..] => {
            let end = match rest {
                [Part::Text(last)] => text.strip_suffix(last)?.len(),
                [Part::Text(next), ..] => text.find(next)?,
                _ => text.len(),
            };
            let (value, later) = text.split_at_checked(end)?;
            Some([vec![(name.as_str(), value)], unfill(rest, later)?].concat())
        }
    }
}

/// Whether the parameter at `index` has another in its segment.
pub(super) fn shares_segment(path: &[Part], index: usize) -> bool {
    let is_separator = |at: usize| {
        let is_inner = at > 0 && at + 1 < path.len();
        is_inner && matches!(path.get(at), Some(Part::Text(text)) if !text.contains('/'))
    };
    is_separator(index.saturating_sub(1)) || is_separator(index + 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn file_name() -> Vec<Part> {
        let (text, parameter) =
            (|text: &str| Part::Text(text.into()), |name: &str| Part::Parameter(name.into()));
        vec![text("/"), parameter("dir"), text("/"), parameter("name"), text("."), parameter("kind")]
    }

    #[test]
    fn a_value_ends_where_the_text_after_it_first_occurs() {
        let template = file_name();
        assert_eq!(
            unfill(&template, "/a/b.tar.gz").unwrap(),
            [("dir", "a"), ("name", "b"), ("kind", "tar.gz")]
        );
        assert_eq!(unfill(&template, "/a/b"), None);
    }

    #[test]
    fn a_value_may_not_end_with_the_start_of_a_separator_that_repeats_itself() {
        let with = |separator: &str| {
            let id =
                vec![Part::Parameter("a".into()), Part::Text(separator.into()), Part::Parameter("b".into())];
            let resource = ResourceSummary { entity_type: "T".into(), id, tenant: None, must_exist: None };
            Vec::from_iter(separator_patterns(&resource).iter().map(|(name, pattern)| pattern.test(name)))
        };
        assert_eq!(with("-x"), [r#"(a like "*-x*")"#]);
        assert_eq!(with("::"), [r#"(a like "*::*")"#, r#"(a like "*:")"#]);
    }

    #[test]
    fn parameters_share_a_segment_only_with_no_slash_between_them() {
        assert_eq!([1, 3, 5].map(|index| shares_segment(&file_name(), index)), [false, true, true]);
    }
}
