//! Lays each file's values over those of the files before it.
//!
//! Tables merge by key. A list is replaced, so that a development CA is never trusted by accident. But replacing must
//! lose no protection:
//!
//! - Bans add up. So do routes, since a request whose route is gone may fit a more lenient one.
//! - A table in a list keeps the keys of an earlier one with its name, even if a file between them has left it out.
//! - Where it is not clear what an earlier file's settings now apply to, that is an error.

use std::collections::HashMap;

use super::{
    names,
    tree::{Content, Node, Place, Table},
};

const ROUTES: &str = "cedar.route";
const BANS: &str = "trust.banned";
const NAMED_LISTS: [&str; 5] = ["trust", "issuer", "call", "relay", ROUTES];

/// The files so far.
#[derive(Default)]
pub(super) struct Merged {
    table: Table,
    /// The tables that a later list has left out, by the key of that list.
    left_out: HashMap<String, Vec<Node>>,
    /// The domain that `[tenant]` was written for.
    mapped_domain: Option<String>,
}

/// Why two files cannot be merged.
pub(super) struct Conflict {
    pub(super) key: String,
    pub(super) place: Place,
    pub(super) why: &'static str,
}

impl Merged {
    pub(super) fn add(&mut self, upper: Table) -> Result<(), Conflict> {
        if upper
            .get("tenant")
            .is_some_and(|tenant| matches!(&tenant.content, Content::Table(keys) if !keys.is_empty()))
        {
            self.mapped_domain = None;
        }
        let lower = std::mem::take(&mut self.table);
        self.table = self.merge_tables("", lower, upper)?;
        if self.mapped_domain.is_none() && self.table.contains_key("tenant") {
            self.mapped_domain = self.first_domain();
        }
        Ok(())
    }

    /// The values of all the files.
    pub(super) fn finish(self) -> Result<Table, Conflict> {
        self.check_tenant_stays()?;
        self.check_relays_stay_limited()?;
        Ok(self.table)
    }

    fn first_domain(&self) -> Option<String> {
        name_of("trust", items_of(&self.table, "trust").first()?)
    }

    /// `[tenant]` maps the first domain. Another list could give a partner's workloads those tenants.
    fn check_tenant_stays(&self) -> Result<(), Conflict> {
        let has_moved = self.first_domain().is_some_and(|first| Some(first) != self.mapped_domain);
        let Some(tenant) = self.table.get("tenant").filter(|_| has_moved) else { return Ok(()) };
        let why = "it maps the first [[trust]], and another file makes another domain the first; move these keys into the domain's own table, as in `tenant.paths`";
        Err(Conflict { key: "tenant".into(), place: tenant.place, why })
    }

    /// A gateway that `relays` covers may speak for anybody once its `[[relay]]` is gone.
    fn check_relays_stay_limited(&self) -> Result<(), Conflict> {
        let covers = |pattern: &str, id: &str| {
            pattern == id || pattern.strip_suffix('*').is_some_and(|start| id.starts_with(start))
        };
        let is_still_relay = |table: &&Node| {
            let id = name_of("relay", table).unwrap_or_default();
            let mut unlimited = items_of(&self.table, "relays").iter().filter_map(Node::as_str);
            unlimited.any(|pattern| covers(pattern, &id) || covers(&id, pattern))
        };
        let Some(dropped) = self.left_out.get("relay").into_iter().flatten().find(is_still_relay) else {
            return Ok(());
        };
        let why = "another file's [[relay]] list leaves this limit out, while `relays` still covers its gateway; name this relay in that file too, or take it out of `relays`";
        Err(Conflict { key: "relay".into(), place: dropped.place, why })
    }

    /// `key` is that of both tables, with no positions in it.
    fn merge_tables(&mut self, key: &str, mut lower: Table, upper: Table) -> Result<Table, Conflict> {
        for (name, node) in upper {
            let inner_key = if key.is_empty() { name.clone() } else { format!("{key}.{name}") };
            let merged = match lower.remove(&name) {
                Some(under) => self.merge(&inner_key, under, node)?,
                None => node,
            };
            lower.insert(name, merged);
        }
        Ok(lower)
    }

    fn merge(&mut self, key: &str, lower: Node, upper: Node) -> Result<Node, Conflict> {
        let mut also_in = Vec::new();
        let content = match (lower.content, upper.content) {
            (Content::Table(under), Content::Table(over)) => {
                also_in = [lower.also_in, vec![lower.place]].concat();
                Content::Table(self.merge_tables(key, under, over)?)
            }
            (Content::List(under), Content::List(over)) if key == BANS => {
                Content::List(under.into_iter().chain(over).collect())
            }
            (Content::List(under), Content::List(over)) if NAMED_LISTS.contains(&key) => {
                Content::List(self.merge_named(key, under, over)?)
            }
            // A mistyped list of bans must not vanish under a good one.
            (mistyped, _) if key == BANS && !matches!(mistyped, Content::List(_)) => {
                return Ok(Node { content: mistyped, ..lower });
            }
            (_, over) => over,
        };
        Ok(Node { place: upper.place, also_in, content })
    }

    fn merge_named(&mut self, key: &str, lower: Vec<Node>, upper: Vec<Node>) -> Result<Vec<Node>, Conflict> {
        let conflict = |table: &Node, why| Conflict { key: key.to_owned(), place: table.place, why };
        let (mut earlier, mut positions) = (Vec::new(), HashMap::<_, Vec<_>>::new());
        for table in lower.into_iter().chain(self.left_out.remove(key).unwrap_or_default()) {
            let why = "another file has this list too, so this table needs the keys that name it, such as `domain` or `url`; they may hold a ${VARIABLE}";
            positions
                .entry(name_of(key, &table).ok_or_else(|| conflict(&table, why))?)
                .or_default()
                .push(earlier.len());
            earlier.push(Some(table));
        }
        let mut merged = Vec::new();
        for table in upper {
            let why = "it is not clear which table of an included file this one changes; keep all tables of this name in one file";
            merged.push(
                match name_of(key, &table).and_then(|name| positions.get(&name)).map(Vec::as_slice) {
                    None => table,
                    Some([only]) if let Some(under) = earlier.get_mut(*only).and_then(Option::take) => {
                        self.merge(key, under, table)?
                    }
                    Some(_) => return Err(conflict(&table, why)),
                },
            );
        }
        let unnamed_again = earlier.into_iter().flatten();
        if key == ROUTES {
            return Ok(unnamed_again.chain(merged).collect());
        }
        self.left_out.insert(key.to_owned(), unnamed_again.collect());
        Ok(merged)
    }
}

fn name_of(list: &str, table: &Node) -> Option<String> {
    // Without `discover_domain`, an endpoint names no domain.
    let is_usable = |key: &str| key != "bundle_url" || table.get("discover_domain").is_some();
    names::name_of(list, |key| table.get(key).filter(|_| is_usable(key))?.as_str())
}

fn items_of<'a>(table: &'a Table, list: &str) -> &'a [Node] {
    if let Some(Content::List(items)) = table.get(list).map(|node| &node.content) { items } else { &[] }
}
