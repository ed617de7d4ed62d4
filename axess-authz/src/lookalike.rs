//! Refuses a path that fits one route for us, and another for a more lenient router.
//!
//! Say that `/admin` needs a permit, and `/{*rest}` is public. For us `/%61dmin`, `/ADMIN` and `/admin/` are all
//! public. Flask gives the first to the admin's handler, and Express the other two.
//!
//! So the path and every route are also folded: decoded, in one case, trimmed, and without a final slash. A router
//! that does only some of that matches a subset of the folded routes, and ours is in that subset. If ours wins among
//! all the folded routes, it wins there too.

use std::collections::BTreeMap;

use axess_core::ConfigError;
use percent_encoding::percent_decode_str;

use crate::path::trim_segment;

/// Each folded route, with the routes that fold to it. The table tells those apart, so the application does too.
pub(crate) struct FoldedRoutes(matchit::Router<Vec<String>>);

impl FoldedRoutes {
    pub(crate) fn new<'a>(routes: impl Iterator<Item = &'a str>) -> Result<Self, ConfigError> {
        let mut groups = BTreeMap::<String, Vec<String>>::new();
        for route in routes {
            groups.entry(fold_route(route)).or_default().push(route.to_owned());
        }
        // Our wildcard needs at least one character. Go's and Spring's also take `/admin/` for `/admin/{*rest}`.
        for (folded, routes) in groups.clone() {
            if let Some(prefix) = folded.strip_suffix("{*P}") {
                groups.entry(prefix.trim_end_matches('/').to_owned()).or_insert(routes);
            }
        }
        let mut router = matchit::Router::new();
        for (folded, routes) in groups {
            let names = routes.join(" and ");
            router.insert(folded, routes).map_err(|error| {
                ConfigError::new(format!(
                    "a server that ignores case or a final slash could not tell the route {names} from another; \
                     rename one of them ({error})"
                ))
            })?;
        }
        Ok(Self(router))
    }

    /// The route that a lenient router would choose for this path, unless that is `ours`.
    pub(crate) fn other_route(&self, decoded_path: &str, ours: &str) -> Option<&str> {
        let routes = self.0.at(&fold(decoded_path)).ok()?.value;
        if routes.iter().any(|route| route == ours) { None } else { routes.first().map(String::as_str) }
    }
}

fn fold(decoded: &str) -> String {
    let mut folded = String::with_capacity(decoded.len());
    for segment in decoded.split_terminator('/').skip(1) {
        folded.push('/');
        // Going both ways also joins letters such as `ſ` and `s`, which only one of the ways does.
        folded
            .extend(trim_segment(segment).chars().flat_map(char::to_lowercase).flat_map(char::to_uppercase));
    }
    folded
}

/// Every parameter gets the same name, so that routes which differ only in those fold to one.
fn fold_route(route: &str) -> String {
    let (mut unnamed, mut characters) = (String::new(), route.chars().peekable());
    while let Some(character) = characters.next() {
        if character != '{' {
            unnamed.push(character);
        } else if characters.next_if_eq(&'{').is_some() {
            unnamed.push_str("{{");
        } else {
            unnamed.push_str(if characters.peek() == Some(&'*') { "{*p}" } else { "{p}" });
            characters.find(|next| *next == '}');
        }
    }
    // A brace that decoding gives is no parameter, so it is doubled.
    for (escape, doubled) in [("%7B", "{{"), ("%7b", "{{"), ("%7D", "}}"), ("%7d", "}}")] {
        unnamed = unnamed.replace(escape, doubled);
    }
    fold(&percent_decode_str(&unnamed).decode_utf8_lossy())
}

#[cfg(test)]
mod tests {
    use super::*;

    const ROUTES: [&str; 9] = [
        "/",
        "/{*rest}",
        "/admin",
        "/caf%C3%A9",
        "/dir/",
        "/files/{*path}",
        "/users/me",
        "/users/{id}",
        "/{{a}}/%7Bb%7D",
    ];

    #[test]
    fn a_path_that_a_lenient_router_gives_to_another_route_is_found() {
        let routes = FoldedRoutes::new(ROUTES.into_iter()).unwrap();
        for (path, ours, other) in [
            ("/admin", "/{*rest}", "/admin"),
            ("/aDMIN", "/{*rest}", "/admin"),
            ("/admin/", "/{*rest}", "/admin"),
            ("/ admin. ", "/{*rest}", "/admin"),
            ("/CAFÉ", "/{*rest}", "/caf%C3%A9"),
            ("/dir", "/{*rest}", "/dir/"),
            ("/files/", "/{*rest}", "/files/{*path}"),
            ("/files", "/{*rest}", "/files/{*path}"),
            ("/uſers/7", "/{*rest}", "/users/{id}"),
            ("/users/Me", "/users/{id}", "/users/me"),
            ("/{a}/{b}", "/{*rest}", "/{{a}}/%7Bb%7D"),
        ] {
            assert_eq!(routes.other_route(path, ours), Some(other), "{path}");
        }
        for (path, ours) in
            [("/", "/"), ("/dir/", "/dir/"), ("/users/Ann", "/users/{id}"), ("/A/b/", "/{*rest}")]
        {
            assert_eq!(routes.other_route(path, ours), None, "{path}");
        }
    }

    #[test]
    fn routes_that_the_table_tells_apart_both_pass() {
        let routes = FoldedRoutes::new(["/a/{id}", "/A/{name}/"].into_iter()).unwrap();
        assert_eq!(
            [routes.other_route("/a/1", "/a/{id}"), routes.other_route("/A/1/", "/A/{name}/")],
            [None; 2]
        );
    }

    #[test]
    fn routes_that_overlap_once_folded_are_a_fault() {
        let fault = FoldedRoutes::new(["/a/{id}", "/A/{*rest}"].into_iter()).err().unwrap();
        assert!(fault.to_string().contains("could not tell the route"), "{fault}");
    }
}
