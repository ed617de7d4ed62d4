//! Lays one file's values over those of the files that it includes.
//!
//! Tables merge by key. A list is replaced, so that a development CA is never trusted by accident. Two things must
//! not be lost that way. A table in a list keeps the keys of the one that it names again, such as its bans. And
//! routes add up, since a request whose route is gone may fit a more lenient one.

use super::tree::{Content, Node, Table};

const ROUTES: &str = "cedar.route";

/// The keys that tell the tables of a list apart.
pub(super) fn naming_keys(list: &str) -> &'static [&'static str] {
    match list {
        "trust" => &["domain"],
        "issuer" => &["kind", "url", "entra_tenant"],
        "call" => &["name"],
        ROUTES => &["method", "path", "grpc"],
        _ => &[],
    }
}

/// A table in a list that could be a change to several others, or is one of several changes to the same.
pub(super) struct Ambiguous {
    pub(super) key: String,
    pub(super) line: usize,
}

/// `key` is that of both tables, with no positions in it.
pub(super) fn lay_over(key: &str, lower: &mut Table, upper: Table) -> Result<(), Ambiguous> {
    for (name, node) in upper {
        let merged = match lower.remove(&name) {
            Some(under) => {
                merge(&if key.is_empty() { name.clone() } else { format!("{key}.{name}") }, under, node)?
            }
            None => node,
        };
        lower.insert(name, merged);
    }
    Ok(())
}

fn merge(key: &str, lower: Node, upper: Node) -> Result<Node, Ambiguous> {
    let content = match (lower.content, upper.content) {
        (Content::Table(mut lower), Content::Table(upper)) => {
            lay_over(key, &mut lower, upper)?;
            Content::Table(lower)
        }
        (Content::List(lower), Content::List(upper)) if !naming_keys(key).is_empty() => {
            Content::List(merge_named(key, lower, upper)?)
        }
        (_, upper) => upper,
    };
    Ok(Node { place: upper.place, content })
}

fn merge_named(key: &str, lower: Vec<Node>, upper: Vec<Node>) -> Result<Vec<Node>, Ambiguous> {
    let (naming, mut partners) = (naming_keys(key), Vec::new());
    for table in &upper {
        let mut found = lower.iter().enumerate().filter(|(_, under)| have_same_name(naming, under, table));
        let partner = found.next().map(|(position, _)| position);
        if found.next().is_some() || (partner.is_some() && partners.contains(&partner)) {
            return Err(Ambiguous { key: key.to_owned(), line: table.place.line });
        }
        partners.push(partner);
    }
    let (mut lower, mut merged) = (Vec::from_iter(lower.into_iter().map(Some)), Vec::new());
    for (table, partner) in upper.into_iter().zip(partners) {
        merged.push(match partner.and_then(|position| lower.get_mut(position)?.take()) {
            Some(under) => merge(key, under, table)?,
            None => table,
        });
    }
    Ok(if key == ROUTES { lower.into_iter().flatten().chain(merged).collect() } else { merged })
}

/// Whether they share a naming key, and agree on each that they share.
fn have_same_name(naming: &[&str], lower: &Node, upper: &Node) -> bool {
    let (Some(lower), Some(upper)) = (lower.as_table(), upper.as_table()) else { return false };
    let mut shared = naming.iter().filter_map(|key| lower.get(*key).zip(upper.get(*key))).peekable();
    shared.peek().is_some()
        && shared.all(|(lower, upper)| lower.as_str().is_some() && lower.as_str() == upper.as_str())
}
