//! What some rules read and name. Facts are stated only about those things, which keeps the solver fast.

use std::collections::{BTreeMap, BTreeSet};

use axess_cedar::inspect::{subexpressions, variable_path};
use cedar_policy::pst::{BinaryOp, Expr, Literal, Var};

use super::{rules::Rule, schema::is_action_type, syntax::entity_literals};

/// The attributes of the principal that come from its credential.
pub(super) const FROM_CREDENTIAL: [&str; 5] = ["tenant", "service", "trust_domain", "issuer", "attributes"];

#[derive(Clone, Default)]
pub(super) struct Mentions {
    /// The names of all attributes, on whatever they are read.
    pub(super) attributes: BTreeSet<String>,
    /// The IDs of the entities, by type.
    pub(super) entities: BTreeMap<String, BTreeSet<String>>,
    pub(super) tests_resource_for_tenant: bool,
    pub(super) reads_resource: bool,
    /// Whether a rule has an action, or the type of one, in it.
    pub(super) names_actions: bool,
    /// Whether a rule reads what entities hold, beyond the members of named groups, which are written into it.
    pub(super) reads_data: bool,
    pub(super) tests_membership: bool,
    pub(super) tests_resource_membership: bool,
    /// Whether a rule asks what an entity is in that it has from data.
    pub(super) tests_data_membership: bool,
    /// Whether a rule reads a record of the context as a whole, and so any of its members.
    reads_whole_record: bool,
    reads_whole_request: bool,
    /// The members of `context.request` that a rule names.
    of_request: BTreeSet<String>,
}

impl Mentions {
    pub(super) fn of<'a>(rules: impl IntoIterator<Item = &'a Rule>) -> Self {
        let mut mentions = Self::default();
        for rule in rules {
            let mut subjects = Vec::new();
            for expression in subexpressions(&rule.condition) {
                mentions.add(expression);
                let is_subject = subjects.pop().is_some_and(|subject| std::ptr::eq(subject, expression));
                if !is_subject && is_built_in_record(expression) {
                    mentions.reads_whole_record = true;
                    mentions.reads_whole_request |= variable_path(expression)
                        .is_some_and(|(_, path)| matches!(path[..], [] | ["request"]));
                }
                if let Expr::GetAttr { expr, .. } | Expr::HasAttr { expr, .. } = expression {
                    subjects.push(&**expr);
                }
            }
        }
        mentions
    }

    /// Whether a rule may read a member of the context that has this name.
    pub(super) fn reads(&self, name: &str) -> bool {
        // A certificate's expiry means something only beside the time.
        let is_implied = name == "time" && self.attributes.contains("not_after");
        self.reads_whole_record || is_implied || self.attributes.contains(name)
    }

    /// Unlike [`Self::reads`], this is not true for a namesake elsewhere, such as a claim.
    pub(super) fn reads_of_request(&self, member: &str) -> bool {
        self.reads_whole_request || self.of_request.contains(member)
    }

    pub(super) fn reads_user_entity(&self) -> bool {
        self.reads("user") && self.reads("entity")
    }

    /// Any entity that a rule looks into may be the resource, which its route requires or puts in a tenant.
    pub(super) fn may_reach_resource(&self) -> bool {
        self.reads_resource || self.reads_data || self.tests_data_membership || self.reads_user_entity()
    }

    pub(super) fn ids_of(&self, entity_type: &str) -> impl Iterator<Item = &String> {
        self.entities.get(entity_type).into_iter().flatten()
    }

    fn add(&mut self, expression: &Expr) {
        match expression {
            Expr::Var(Var::Resource) => self.reads_resource = true,
            Expr::Var(Var::Action) => self.names_actions = true,
            Expr::Is { entity_type, .. } => self.names_actions |= is_action_type(&entity_type.to_string()),
            Expr::Literal(Literal::EntityUID(uid)) => {
                self.names_actions |= is_action_type(&uid.ty.to_string());
                self.entities.entry(uid.ty.to_string()).or_default().insert(uid.eid.to_string());
            }
            Expr::GetAttr { expr, attr } => self.add_read(expr, &[attr]),
            Expr::HasAttr { expr, attrs } => {
                let names: Vec<&str> = attrs.iter().map(AsRef::as_ref).collect();
                self.tests_resource_for_tenant |= may_test_resource_for_tenant(expr, &names);
                self.add_read(expr, &names);
            }
            Expr::BinaryOp { op: BinaryOp::GetTag | BinaryOp::HasTag, .. } => self.reads_data = true,
            Expr::BinaryOp { op: BinaryOp::In, left, right } => {
                self.tests_membership = true;
                self.reads_data |= entity_literals(right).is_none();
                match variable_path(left).as_ref().map(|(variable, path)| (*variable, path.as_slice())) {
                    Some((Var::Principal | Var::Action, []) | (Var::Context, ["user", "entity"])) => {}
                    Some((Var::Resource, [])) => self.tests_resource_membership = true,
                    _ => self.tests_data_membership = true,
                }
            }
            _ => {}
        }
    }

    fn add_read(&mut self, subject: &Expr, names: &[&str]) {
        self.attributes.extend(names.iter().map(|name| (*name).to_owned()));
        let Some((variable, path)) = variable_path(subject) else {
            self.reads_data = true;
            return;
        };
        let path = [path.as_slice(), names].concat();
        if let (Var::Context, ["request", member, ..]) = (variable, path.as_slice()) {
            self.of_request.insert((*member).to_owned());
        }
        self.reads_data |= match (variable, path.as_slice()) {
            (Var::Principal, [first, ..]) => !FROM_CREDENTIAL.contains(first),
            (Var::Resource, ["tenant"]) => false,
            (Var::Context, ["user", "entity", _, ..]) => true,
            (Var::Context, ["certificate" | "token" | "user" | "request", ..] | [_]) => false,
            _ => true,
        };
    }
}

/// A literal, an attribute or an `if` can give the resource too.
fn may_test_resource_for_tenant(subject: &Expr, names: &[&str]) -> bool {
    let Some((variable, path)) = variable_path(subject) else { return names.contains(&"tenant") };
    let is_other = match (variable, [path.as_slice(), names].concat().as_slice()) {
        (Var::Context, ["user", "entity", ..]) => false,
        (Var::Principal, ["tenant"] | ["attributes", ..])
        | (Var::Context, ["certificate" | "token" | "user" | "request", ..] | [_]) => true,
        _ => false,
    };
    names.contains(&"tenant") && !is_other
}

fn is_built_in_record(expression: &Expr) -> bool {
    let Some((Var::Context, path)) = variable_path(expression) else { return false };
    matches!(
        path.as_slice(),
        [] | ["request" | "certificate" | "token" | "user"]
            | ["request", "params" | "query" | "headers" | "arguments"]
    )
}
