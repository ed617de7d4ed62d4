//! Which attributes the schema declares where, for the check on each `has` at loading.
//!
//! Where a name is in doubt, this finds too much and not too little. It must not refuse a sound policy.

use cedar_policy::pst::Var;
use serde_json::{Map, Value};

/// The whole schema, in Cedar's JSON.
pub(crate) struct DeclaredAttributes(pub(super) Value);

impl DeclaredAttributes {
    /// The first name in `path` that nothing before it can have. Without a variable, the path may start at any record.
    pub(crate) fn first_unknown<'p>(&self, variable: Option<&Var>, path: &'p [String]) -> Option<&'p str> {
        let mut types: Vec<_> = match variable {
            Some(Var::Principal) => self.named("Workload").collect(),
            Some(Var::Context) => {
                let actions = self.sections("actions").flat_map(Map::values);
                actions
                    .filter_map(|action| action.pointer("/appliesTo/context"))
                    .chain(self.named("Context"))
                    .collect()
            }
            Some(Var::Resource | Var::Action) => self.sections("entityTypes").flat_map(Map::values).collect(),
            None => everything_in(&self.0),
        };
        for name in path {
            let records = types.iter().flat_map(|declared| self.records(declared));
            types = records.filter_map(|members| members.get(name)).collect();
            if types.is_empty() {
                return Some(name);
            }
        }
        None
    }

    fn sections(&self, name: &'static str) -> impl Iterator<Item = &Map<String, Value>> {
        let namespaces = self.0.as_object().into_iter().flat_map(Map::values);
        namespaces.filter_map(move |namespace| namespace.get(name)?.as_object())
    }

    /// The types with this name, in any namespace.
    fn named<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a Value> {
        let name = name.rsplit("::").next().unwrap_or(name);
        self.sections("commonTypes")
            .chain(self.sections("entityTypes"))
            .filter_map(move |section| section.get(name))
    }

    /// The members of each record that a type or an entity type stands for.
    fn records<'a>(&'a self, declared: &'a Value) -> Vec<&'a Value> {
        let (mut found, mut seen, mut to_visit) = (Vec::new(), Vec::<&Value>::new(), vec![declared]);
        while let Some(declared) = to_visit.pop() {
            if !seen.iter().any(|old| std::ptr::eq(*old, declared)) {
                seen.push(declared);
                found.extend(declared.get("attributes"));
                let name = declared.get("name").or(declared.get("type")).and_then(Value::as_str);
                to_visit.extend(
                    declared
                        .get("shape")
                        .into_iter()
                        .chain(name.into_iter().flat_map(|name| self.named(name))),
                );
            }
        }
        found
    }
}

fn everything_in(value: &Value) -> Vec<&Value> {
    let members = value.as_object().into_iter().flat_map(Map::values);
    members.flat_map(everything_in).chain([value]).collect()
}
