//! Takes each `like` out of the solver's hands.
//!
//! cvc5 can take minutes to see that a string which matches one pattern must match another. So each `like` becomes
//! a ghost flag, and `strings` checks that the flags which the solver sets can be true together.

use std::{collections::BTreeMap, sync::Arc};

use axess_cedar::inspect::variable_path;
use cedar_policy::pst::{Expr, Var};
use serde_json::{Value, json};

use super::{
    formula::{CALLER_ID, Pattern, all, quoted},
    syntax::{attribute, map_parts},
    verdict::Unknown,
};

/// The flags so far, by the text that each is about.
#[derive(Default)]
pub(super) struct Flags(BTreeMap<Variable, BTreeMap<Pattern, String>>);

/// A text of the request: a variable of Cedar's and the attributes after it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Variable(Vec<String>);

impl Variable {
    pub(super) fn new(path: &[&str]) -> Self {
        Self(path.iter().map(|name| (*name).to_owned()).collect())
    }

    /// In Cedar's syntax.
    pub(super) fn text(&self) -> String {
        written(&self.0)
    }

    /// The test that must come before it is read.
    pub(super) fn guard(&self) -> String {
        let steps = (1..self.0.len()).filter_map(|length| Some((self.0.get(..length)?, self.0.get(length)?)));
        all(steps.map(|(start, next)| format!("{} has {}", written(start), quoted(next))))
    }
}

impl Flags {
    /// The expression with a flag in the place of each `like` on a [`Variable`].
    pub(super) fn replace_in(&mut self, expression: &Arc<Expr>) -> Result<Arc<Expr>, Unknown> {
        if let Expr::Like { expr, pattern } = &**expression
            && let Some((start, path)) = variable_path(expr)
        {
            let start = Expr::Var(start.clone()).to_string();
            let variable = match [&[start.as_str()], path.as_slice()].concat().as_slice() {
                // Where a policy can read it, it is the caller's ID.
                ["context", "spiffe_id"] => Variable::new(&["context", CALLER_ID]),
                path => Variable::new(path),
            };
            let unused_name = format!("pattern {}", self.0.values().map(BTreeMap::len).sum::<usize>());
            let name =
                self.0.entry(variable).or_default().entry(Pattern::of_like(pattern)).or_insert(unused_name);
            return Ok(attribute(Arc::new(Expr::Var(Var::Context)), name));
        }
        map_parts(expression, |part| self.replace_in(part))
    }

    /// Each variable, with the name of the flag for each pattern on it.
    pub(super) fn by_variable(&self) -> &BTreeMap<Variable, BTreeMap<Pattern, String>> {
        &self.0
    }

    /// Their names and types, for the context.
    pub(super) fn ghosts(&self) -> impl Iterator<Item = (String, Value)> {
        self.0.values().flat_map(BTreeMap::values).map(|name| (name.clone(), json!({ "type": "Boolean" })))
    }
}

fn written(path: &[String]) -> String {
    let attributes = path.iter().skip(1).map(|name| format!("[{}]", quoted(name)));
    path.iter().take(1).cloned().chain(attributes).collect()
}
