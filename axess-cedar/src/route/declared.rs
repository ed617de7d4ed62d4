//! The route table that a program has declared with its router.

use super::requirement::Requirement;

/// Each route's method, whole path and requirement, in the order of their declaration.
#[derive(Clone, Debug, Default)]
pub struct DeclaredRoutes(Vec<(&'static str, String, Requirement)>);

impl DeclaredRoutes {
    /// Each route's method, path and requirement.
    pub fn iter(&self) -> impl Iterator<Item = &(&'static str, String, Requirement)> {
        self.0.iter()
    }

    /// Adds the routes of `other`.
    pub fn merge(&mut self, other: Self) {
        self.0.extend(other.0);
    }

    /// The text of a routes file.
    #[cfg(feature = "toml")]
    pub fn to_toml(&self) -> String {
        let mut text = String::from("# The service writes this file from its code. Do not edit it.\n");
        for (method, path, requirement) in &self.0 {
            text.push_str("\n[[route]]\n");
            let endpoint = [("method", (*method).into()), ("path", path.as_str().into())];
            for (key, value) in endpoint.into_iter().chain(requirement.toml_keys()) {
                text.push_str(&format!("{key} = {value}\n"));
            }
        }
        text
    }

    pub(super) fn add(&mut self, method: &'static str, path: &str, requirement: Requirement) {
        self.0.push((method, path.to_owned(), requirement));
    }

    pub(super) fn nest(&mut self, prefix: &str, inner: Self) {
        for (method, path, requirement) in inner.0 {
            self.0.push((method, nested_path(prefix, &path), requirement));
        }
    }
}

/// The path that axum gives a nested route. Under `/a`, its `/` is `/a` and not `/a/`.
fn nested_path(prefix: &str, path: &str) -> String {
    if prefix.ends_with('/') {
        return format!("{prefix}{}", path.trim_start_matches('/'));
    }
    if path == "/" { prefix.to_owned() } else { format!("{prefix}{path}") }
}
