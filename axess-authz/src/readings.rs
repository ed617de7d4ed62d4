//! The other requests that the application could take a request for.
//!
//! The proxy passes the request on as it is, and the application's framework reads it in its own way. If that gives
//! another route or resource than ours, the policies have judged the wrong thing. So no reading is chosen, and a
//! request is admitted only if all of them are.
//!
//! | The application may | So that | Where |
//! |---|---|---|
//! | Take the method from a header or the query | `POST /a?_method=DELETE` deletes | [`method_overrides`] |
//! | Take the path from a header | `X-Original-URL: /admin` is `/admin` | here |
//! | Rewrite the path | `/a%2F..%2Fadmin` is `/admin` | `rewrites` |
//! | Match leniently | `/ADMIN/` and `/%61dmin` are `/admin` | `routes` |
//! | Take a suffix for a format or a verb | `/admin.json` is `/admin`, and `/jobs/9:cancel` is about the job `9` | here |

use std::{borrow::Cow, collections::HashSet, fmt};

use axess_cedar::route::{method_overrides, methods_in_query};
use axess_core::{quoting::quote, request_line::is_spelling_of, route::TableMatch};
use http::{Method, request::Parts};

use crate::{
    original::LossyPath,
    rewrites::{Kind, Rewrite, Rewriter, Unlistable, with_plain_slashes},
    routes::{Lookup, Match, Route, RouteIndex, decoded_segments},
};

/// Symfony, Zend and IIS take the path from the first two, and gunicorn from the third.
const URL_HEADERS: [&str; 3] = ["x-original-url", "x-rewrite-url", "path-info"];
/// gunicorn takes its value off the path.
const PREFIX_HEADER: &str = "script-name";
/// The suffixes of files that handlers seldom render. They often render `html` and `json`.
const ASSET_TYPES: [&str; 16] = [
    "avif", "css", "gif", "ico", "jpeg", "jpg", "js", "map", "mjs", "png", "svg", "ttf", "wasm", "webp",
    "woff", "woff2",
];
/// Of the methods that a request names, its own included, and likewise of its paths.
const MAX_NAMED: usize = 5;
const MAX_READINGS: usize = 512;

/// One request that the application could see.
#[derive(Clone)]
pub(crate) struct Reading {
    pub(crate) method: Method,
    pub(crate) matched: TableMatch,
    pub(crate) is_grpc: bool,
    pub(crate) cause: Cause,
    /// Whether it is the same route as before, with a suffix taken off the last parameter.
    pub(crate) is_shortened_name: bool,
}

/// The first habit of a server that leads to a reading. As text, it completes "a server that…".
#[derive(Clone)]
pub(crate) enum Cause {
    Obeys(String),
    Rewrites(&'static Rewrite),
    OpensWildcard,
    GetsRawByte,
    MatchesLeniently,
    DropsSuffix,
}

/// Why a request is refused before any policy is asked.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Ambiguity {
    #[error(transparent)]
    Unlistable(#[from] Unlistable),
    #[error("it names more than {MAX_NAMED} methods or paths, or has more than {MAX_READINGS} readings")]
    TooMany,
    #[error("a server that {cause} takes it for {request}, which no route maps{advice}", advice = cause.advice())]
    OtherIsUnmapped { cause: Cause, request: String },
    #[error("no route maps it as it was sent, but a server that {cause} takes it for {request}")]
    OnlyOtherIsMapped { cause: Cause, request: String },
}

/// Collects the readings of one request.
struct Readings<'a> {
    index: &'a RouteIndex,
    /// The route of the request as it was sent.
    as_sent: Option<&'a Route>,
    known: HashSet<(Method, TableMatch, bool)>,
    found: Vec<Reading>,
    /// Paths [with an open wildcard](with_open_wildcard), which are still to be added.
    opened: Vec<String>,
}

/// A method or a path. It has no cause if the request was sent with it.
type Named<T> = (T, Option<Cause>);

type MethodsAndPaths = (Vec<Named<Method>>, Vec<Named<String>>);

/// The other readings that could be refused.
pub(crate) fn other_readings(index: &RouteIndex, request: &Parts) -> Result<Vec<Reading>, Ambiguity> {
    let (methods, mut paths) = named_in(request)?;
    let mut readings =
        Readings { index, as_sent: None, known: HashSet::new(), found: Vec::new(), opened: Vec::new() };

    let mut rewriter = Rewriter::default();
    paths.reverse();
    while let Some((path, cause)) = paths.pop() {
        readings.add_path(&path, cause.as_ref(), &methods)?;
        for (changed, rewrite) in rewriter.rewrite(&path, |kind| readings.may_rewrite(kind))? {
            readings.add_path(&changed, cause.as_ref().or(Some(&Cause::Rewrites(rewrite))), &methods)?;
        }
        for opened in std::mem::take(&mut readings.opened) {
            if rewriter.add(&opened)? {
                paths.push((opened, cause.clone().or(Some(Cause::OpensWildcard))));
            }
        }
    }
    Ok(readings.found)
}

/// The methods and the paths that a request names.
fn named_in(request: &Parts) -> Result<MethodsAndPaths, Ambiguity> {
    let sent = request.uri.path();
    let (mut methods, mut paths) = (vec![(request.method.clone(), None)], vec![(sent.to_owned(), None)]);
    for (method, source) in method_overrides(request) {
        add_named(&mut methods, method, Cause::Obeys(source.to_owned()))?;
    }
    for (name, value) in &request.headers {
        if is_spelling_of(name.as_ref(), PREFIX_HEADER)
            && let Some((_, rest)) = sent.split_once(&*String::from_utf8_lossy(value.as_bytes()))
        {
            add_named(&mut paths, path_of(rest), Cause::Obeys(name.to_string()))?;
        }
        if !URL_HEADERS.iter().any(|known| is_spelling_of(name.as_ref(), known)) || value.is_empty() {
            continue;
        }
        let (url, cause) = (String::from_utf8_lossy(value.as_bytes()), Cause::Obeys(name.to_string()));
        let (before_query, query) = url.split_once('?').unwrap_or((&url, ""));
        add_named(&mut paths, path_of(before_query), cause.clone())?;
        for method in methods_in_query(query.as_bytes()) {
            add_named(&mut methods, method, cause.clone())?;
        }
    }
    if request.extensions.get::<LossyPath>().is_some() && sent.contains('!') {
        // Two such bytes may be an overlong dot.
        for path in [sent.replace('!', "%FF"), sent.replace("!!", "%C0%AE")] {
            add_named(&mut paths, path, Cause::GetsRawByte)?;
        }
    }
    Ok((methods, paths))
}

fn add_named<T: PartialEq>(named: &mut Vec<Named<T>>, new: T, cause: Cause) -> Result<(), Ambiguity> {
    if named.iter().all(|(known, _)| *known != new) {
        named.push((new, Some(cause)));
    }
    if named.len() > MAX_NAMED { Err(Ambiguity::TooMany) } else { Ok(()) }
}

/// The path in a header's value, which may be a whole URL, and has no query.
fn path_of(url: &str) -> String {
    let path = match url.split_once("://") {
        Some((scheme, rest)) if !scheme.contains('/') => rest.split_once('/').unwrap_or_default().1,
        _ => url.strip_prefix('/').unwrap_or(url),
    };
    // In this spelling the rewrites know them.
    format!("/{}", path.replace('#', "%23").replace('\t', "%09").replace(' ', "%20"))
}

/// A wildcard holds a path. So even a service that keeps `%2F` from its router gets a slash there.
fn with_open_wildcard(path: &str, found: &Match<'_>) -> String {
    let wildcard = found.wildcard_segments(path.split_terminator('/').count());
    let open = |(position, segment): (usize, &str)| match &wildcard {
        Some(wildcard) if wildcard.contains(&position) => with_plain_slashes(segment),
        _ => segment.to_owned(),
    };
    path.split('/').enumerate().map(open).collect::<Vec<_>>().join("/")
}

impl Readings<'_> {
    /// The route says some of what its application does.
    fn may_rewrite(&self, kind: Kind) -> bool {
        match (kind, self.as_sent) {
            (Kind::DecodesEarly, Some(route)) => !route.keeps_escapes,
            (Kind::DropsAfterSemicolon, Some(route)) => !route.pattern.contains(';'),
            (Kind::Other, _) | (_, None) => true,
        }
    }

    /// Adds what a strict router makes of the path, and what a lenient one does.
    fn add_path(
        &mut self,
        path: &str,
        cause: Option<&Cause>,
        methods: &[Named<Method>],
    ) -> Result<(), Ambiguity> {
        let lookup = self.index.look_up(decoded_segments(path));
        let ours = lookup.best_match(path);
        // The request as it was sent comes first, and alone has no cause.
        if let (None, Some((method, _))) = (cause, methods.first()) {
            self.as_sent = ours.as_ref().and_then(|ours| ours.route(method));
        }
        let rivals = ours.as_ref().map(|ours| rivals_of(self.index, &lookup, ours)).unwrap_or_default();
        if !self.may_rewrite(Kind::DecodesEarly) {
            let matches = ours.iter().chain(rivals.iter().map(|(rival, _)| rival));
            self.opened
                .extend(matches.map(|found| with_open_wildcard(path, found)).filter(|opened| opened != path));
        }
        for (method, method_cause) in methods {
            let cause = cause.or(method_cause.as_ref());
            let route = ours.as_ref().and_then(|ours| ours.route(method));
            if let Some(cause) = cause.filter(|_| route.is_some() != self.as_sent.is_some()) {
                let (cause, request) = (cause.clone(), format!("{method} {}", quote(path)));
                return Err(match route {
                    Some(_) => Ambiguity::OnlyOtherIsMapped { cause, request },
                    None => Ambiguity::OtherIsUnmapped { cause, request },
                });
            }
            let Some((ours, route)) = ours.as_ref().zip(route) else { continue };
            if let Some(cause) = cause {
                self.add(method, route, ours, cause, false)?;
            }
            for (rival, habit) in &rivals {
                let (cause, is_shortened) = (cause.unwrap_or(habit), matches!(habit, Cause::DropsSuffix));
                // `/login.js` is no way to `POST /login`, and `/assets/settings.css` none to `/{org}/settings`.
                if is_shortened
                    && is_for_asset(method, path)
                    && (rival.route(method).is_none() || ours.outranks(rival))
                {
                    continue;
                }
                match rival.route(method) {
                    Some(route) => {
                        self.add(method, route, rival, cause, is_shortened && rival.has_pattern_of(ours))?
                    }

                    // The table refuses the other methods of that path, and the application may have them.
                    None if rival.outranks(ours) => {
                        let request = format!("{method} {}", rival.pattern());
                        return Err(Ambiguity::OtherIsUnmapped { cause: cause.clone(), request });
                    }
                    None => {}
                }
            }
        }
        Ok(())
    }

    fn add(
        &mut self,
        method: &Method,
        route: &Route,
        found: &Match<'_>,
        cause: &Cause,
        is_shortened_name: bool,
    ) -> Result<(), Ambiguity> {
        if route.is_public {
            return Ok(());
        }
        let matched = route.with_values(found.values.clone());
        if self.known.insert((method.clone(), matched.clone(), is_shortened_name)) {
            let (method, cause) = (method.clone(), cause.clone());
            self.found.push(Reading { method, matched, is_grpc: route.is_grpc, cause, is_shortened_name });
        }
        if self.found.len() > MAX_READINGS { Err(Ambiguity::TooMany) } else { Ok(()) }
    }
}

/// What another router could choose for the path, as it is and without a suffix.
fn rivals_of<'a>(
    index: &'a RouteIndex,
    lookup: &Lookup<'a, '_>,
    ours: &Match<'a>,
) -> Vec<(Match<'a>, Cause)> {
    let mut lenient = lookup.rivals(ours);
    if ours.has_several_splits() {
        lenient.extend(lookup.matches_like(ours));
    }
    let mut shortened = Vec::new();
    for lookup in without_suffix(&lookup.segments).into_iter().map(|segments| index.look_up(segments)) {
        shortened.extend(lookup.matches_like(ours));
        shortened.extend(lookup.rivals(ours));
    }
    let lenient = lenient.into_iter().map(|rival| (rival, Cause::MatchesLeniently));
    lenient.chain(shortened.into_iter().map(|rival| (rival, Cause::DropsSuffix))).collect()
}

fn is_for_asset(method: &Method, path: &str) -> bool {
    [Method::GET, Method::HEAD].contains(method)
        && path.rsplit_once('.').is_some_and(|(_, suffix)| ASSET_TYPES.contains(&suffix))
}

/// The segments, with the last one cut off where Rails, Spring or a gRPC gateway sees a format or a verb.
fn without_suffix<'a>(segments: &'a [Cow<'_, str>]) -> Vec<Vec<Cow<'a, str>>> {
    let Some((last, others)) = segments.split_last() else { return Vec::new() };
    let mut stems: Vec<_> =
        [last.split_once('.'), last.rsplit_once('.'), last.split_once(':'), last.rsplit_once(':')]
            .into_iter()
            .flatten()
            .collect();
    stems.dedup();
    let with_stem = |(stem, _): (&'a str, _)| {
        others
            .iter()
            .map(AsRef::as_ref)
            .chain(Some(stem).filter(|stem| !stem.is_empty()))
            .map(Cow::Borrowed)
            .collect()
    };
    stems.into_iter().map(with_stem).collect()
}

impl Cause {
    /// What the operator can do if the application has no such habit.
    pub(crate) fn advice(&self) -> &'static str {
        match self {
            Self::Rewrites(rewrite) if rewrite.kind == Kind::DecodesEarly => {
                "; if your service keeps escapes inside a parameter, set keeps_escapes = true on the route"
            }
            Self::GetsRawByte => "; send it as %21, or set encode_raw_headers",
            Self::DropsSuffix => {
                "; if the suffix is part of the name, add a route that has it, such as /files/{name}.{type}"
            }
            Self::Obeys(_) | Self::Rewrites(_) | Self::OpensWildcard | Self::MatchesLeniently => "",
        }
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Obeys(source) => write!(f, "obeys {}", quote(source)),
            Self::Rewrites(rewrite) => f.write_str(rewrite.habit),
            Self::OpensWildcard => f.write_str("uses the decoded wildcard as a path"),
            Self::GetsRawByte => f.write_str("gets a byte that is not UTF-8 where Envoy has written `!`"),
            Self::MatchesLeniently => {
                f.write_str("ignores case, escapes or a final slash, or matches in another order")
            }
            Self::DropsSuffix => f.write_str("takes the suffix for a format or a verb"),
        }
    }
}

impl fmt::Debug for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
