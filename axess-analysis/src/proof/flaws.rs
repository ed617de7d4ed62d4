//! What can be wrong with a request, so that one config refuses it and another does not notice.
//!
//! The solver's requests have no flaw. But a config that does not check for a flaw decides a request with it as it
//! decides one without. So the solver finds a request that only the other config checks, and this adds the flaw.

use axess_cedar::route::{Part, RouteSummary};
use percent_encoding::utf8_percent_encode;
use serde_json::{Value, json};

use super::{
    overlap::marks_in,
    request_set::{Params, fill_plain, unfill},
    side::Side,
    witness::IN_SEGMENT,
};

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Flaw {
    /// The input at this path from a variable is repeated, malformed, or not of the `declared` type.
    Unfit { path: Vec<String>, declared: String },
    /// This parameter has a `..` segment.
    DotSegment(String),
    /// This wildcard has an empty segment.
    EmptySegment(String),
    /// This parameter is not UTF-8.
    NotUtf8(String),
    /// A header names another method.
    MethodOverride,
}

/// A route of one config, and the parameters of one request on it.
pub(super) type Taken<'a> = (&'a Side, &'a RouteSummary, &'a Params);

impl Flaw {
    /// The flaws of a path or a method that only the second config refuses.
    pub(super) fn of_path(
        (lenient, route, params): Taken<'_>,
        (strict, other_route, other_params): Taken<'_>,
    ) -> Vec<Self> {
        let (is_read, is_read_by_other) =
            (lenient.reads_parameters(route), strict.reads_parameters(other_route));
        let value = |params: &'_ Params, part: &Part| {
            params.get(part.name().unwrap_or_default()).cloned().unwrap_or_default()
        };
        let mut flaws = Vec::new();
        for (part, name) in route.path.iter().filter_map(|part| Some((part, part.name()?.to_owned()))) {
            let own = value(params, part);
            let is_checked = is_read && part.is_wildcard();
            for (index, other_part) in other_route.path.iter().enumerate() {
                let other = value(other_params, other_part);
                if !marks_in(&own).any(|mark| marks_in(&other).any(|other_mark| other_mark == mark)) {
                    continue;
                }
                // In `/a{*rest}` the wildcard's segments are not the path's.
                let is_checked_alike =
                    is_checked && (own == other || has_whole_segments(&other_route.path, index));
                if other_part.is_wildcard() && is_read_by_other && !is_checked_alike {
                    flaws.push(Self::DotSegment(name.clone()));
                }
                // Every route refuses an empty parameter.
                if part.is_wildcard() && !is_checked && !other_part.is_wildcard() {
                    flaws.push(Self::EmptySegment(name.clone()));
                }
                flaws.extend((is_read_by_other && !is_read).then(|| Self::NotUtf8(name.clone())));
            }
        }
        let takes_any_method = |route: &RouteSummary| route.method.is_none() && !route.is_grpc;
        flaws.extend(
            (takes_any_method(other_route) && !takes_any_method(route)).then_some(Self::MethodOverride),
        );
        flaws.sort();
        flaws.dedup();
        flaws
    }

    /// The case with this flaw, in each way that may show it. Its request takes a route with this `path`.
    pub(super) fn added_to(&self, case: &Value, path: &[Part]) -> Vec<Value> {
        let request = case.get("request").and_then(Value::as_str).unwrap_or("GET /");
        let with_parameter = |name: &str, change: &dyn Fn(&str) -> String| {
            let (method, target) = request.split_once(' ')?;
            let (sent, query) = target.split_at_checked(target.find('?').unwrap_or(target.len()))?;
            let values = unfill(path, sent)?.into_iter();
            let params = values
                .map(|(own, value)| (own.into(), if own == name { change(value) } else { value.into() }));
            let request = format!("{method} {}{query}", fill_plain(path, &params.collect()));
            Some(with(case, &["request"], request.into()))
        };
        match self {
            Self::Unfit { path, declared } => {
                with_unfit(case, request, &Vec::from_iter(path.iter().map(String::as_str)), declared)
            }
            Self::DotSegment(name) => ["/../other", "%2F..%2Fother"]
                .iter()
                .filter_map(|end| with_parameter(name, &|value| format!("{value}{end}")))
                .collect(),
            Self::EmptySegment(name) => {
                let emptied = |value: &str, position| {
                    let segments = value.split('/').enumerate();
                    Vec::from_iter(segments.map(|(at, segment)| if at == position { "" } else { segment }))
                        .join("/")
                };
                let positions = 0..request.matches('/').count();
                positions
                    .filter_map(|position| with_parameter(name, &|value| emptied(value, position)))
                    .collect()
            }
            Self::NotUtf8(name) => Vec::from_iter(with_parameter(name, &|value| format!("{value}%FF"))),
            Self::MethodOverride => {
                let other = if request.starts_with("DELETE ") { "PUT" } else { "DELETE" };
                vec![with(case, &["headers", "x-http-method-override"], other.into())]
            }
        }
    }
}

fn has_whole_segments(path: &[Part], wildcard: usize) -> bool {
    let text = |at: usize| if let Some(Part::Text(text)) = path.get(at) { Some(text) } else { None };
    text(wildcard.saturating_sub(1)).is_some_and(|before| before.ends_with('/'))
        && text(wildcard + 1).is_none_or(|after| after.starts_with('/'))
}

fn with_unfit(case: &Value, request: &str, path: &[&str], declared: &str) -> Vec<Value> {
    let of_other_type = if declared == "String" {
        json!(1)
    } else if declared.starts_with("Set") {
        json!(true)
    } else {
        json!("x")
    };
    let with_query = |query: &str| {
        let separator = if request.contains('?') { '&' } else { '?' };
        with(case, &["request"], format!("{request}{separator}{query}").into())
    };
    match path {
        ["context", "request", "host"] => vec![with(case, &["host"], "a..example".into())],
        ["context", "request", "query", name] => {
            let once = format!("{}=x", utf8_percent_encode(name, IN_SEGMENT));
            vec![with_query(&once), with_query(&format!("{once}&{once}"))]
        }
        ["context", "request", "headers", name] => {
            let once = with(case, &["headers", name], "x".into());
            vec![once.clone(), with(&once, &["headers", &name.to_uppercase()], "y".into())]
        }
        ["context", "request", in_params @ ..] if in_params.first() == Some(&"arguments") => {
            vec![with(case, &[&["message", "params"], in_params].concat(), of_other_type)]
        }
        ["context", in_case @ ..] | ["principal", in_case @ ..] if in_case.first() != Some(&"request") => {
            vec![with(case, in_case, of_other_type)]
        }
        // A case cannot hold a `#` in its query.
        _ => Vec::new(),
    }
}

/// The JSON with `value` at this path.
fn with(json: &Value, path: &[&str], value: Value) -> Value {
    let Some((name, rest)) = path.split_first() else { return value };
    let mut members = json.as_object().cloned().unwrap_or_default();
    members.insert((*name).to_owned(), with(json.get(name).unwrap_or(&Value::Null), rest, value));
    members.into()
}
