//! Lets data be absent, which Cedar's symbolic compiler never does.
//!
//! It takes each entity to exist, with all that the schema requires. In a service, the entities file may lack a
//! resource and a token may lack a claim. `has` is then false, a `permit` that reads the value is skipped, and a
//! `forbid` that reads it denies. So ghosts say what is there, and each rule is restated over them.

use std::{collections::BTreeSet, sync::Arc};

use axess_cedar::{inspect::variable_path, route::Part};
use cedar_policy::{
    EntityUid,
    pst::{BinaryOp, Effect, Expr, Var},
};
use serde_json::{Value, json};

use super::{
    formula::{CALLER_ID, all, any, equals, ghost, implies, not, quoted, same},
    members::{MAX_WRITTEN, is_workload},
    mentions::FROM_CREDENTIAL,
    model::{Model, pointer_to, without},
    request_facts::RequestFacts,
    request_set::RequestSet,
    rules::Rule,
    schema::{is_required, members},
    side::Side,
    syntax::{attribute, binary, boolean, choice, map_parts, negated, operands},
    types::entity_name,
    verdict::Unknown,
};

/// The attribute that says whether the entities file or a provider has an entity.
const IS_STORED: &str = "is stored";
/// The ghost that says whether a handler has named its resource's tenant.
const IS_PLACED: &str = "resource is placed";
/// The start of a ghost's name. A JSON pointer to a required member follows it.
const LACKS: &str = "lacks ";

/// The records whose members come from a request, which need not fit the schema.
pub(super) const FROM_REQUEST: [&[&str]; 6] = [
    &["context", "token", "claims"],
    &["principal", "attributes"],
    &["context", "request", "query"],
    &["context", "request", "headers"],
    &["context", "request", "params"],
    &["context", "request", "arguments"],
];

/// `None` is a test that always holds.
type Test = Option<Arc<Expr>>;

/// Restates the rules of one question, and remembers the ghosts that they then need.
pub(super) struct Absence<'a> {
    facts: &'a RequestFacts<'a>,
    stored_types: BTreeSet<String>,
    flags: BTreeSet<String>,
    /// For each rule that can fail for lack of data, the test that it does not.
    successes: Vec<Arc<Expr>>,
}

impl<'a> Absence<'a> {
    pub(super) fn new(facts: &'a RequestFacts<'a>) -> Self {
        Self { facts, stored_types: BTreeSet::new(), flags: BTreeSet::new(), successes: Vec::new() }
    }

    /// Each rule as it decides when data may be absent.
    pub(super) fn restate(&mut self, rules: &[Rule]) -> Result<Vec<Rule>, Unknown> {
        let mut restated = Vec::new();
        for rule in rules {
            let (succeeds, holds) = (self.succeeds(&rule.condition)?, self.value(&rule.condition)?);
            self.successes.extend(succeeds.clone());
            let condition = match (succeeds, rule.effect) {
                (None, _) => holds,
                (Some(succeeds), Effect::Permit) => binary(BinaryOp::And, succeeds, holds),
                (Some(succeeds), Effect::Forbid) => binary(BinaryOp::Or, negated(succeeds), holds),
            };
            restated.push(Rule { condition, ..rule.clone() });
        }
        Ok(restated)
    }

    /// A policy that fails for lack of data is seldom what a question is about. And a case that gives any data must
    /// give its resource.
    pub(super) fn wishes(&self) -> [String; 2] {
        let has_data = self.stored_types.contains(self.facts.resource_type());
        let is_stored = has_data.then(|| format!("resource[{}]", quoted(IS_STORED)));
        [all(self.successes.iter().map(|test| format!("({test})"))), all(is_stored)]
    }

    /// The names and types of the context's new members.
    pub(super) fn ghosts(&self) -> impl Iterator<Item = (String, Value)> {
        self.flags.iter().map(|name| (name.clone(), json!({ "type": "Boolean" })))
    }

    /// The entity types that need a new attribute, each with its name.
    pub(super) fn attributes(&self) -> impl Iterator<Item = (&str, &str)> {
        self.stored_types.iter().map(|kind| (kind.as_str(), IS_STORED))
    }

    /// What holds of the ghosts in every real request.
    pub(super) fn in_cedar(&self, side: &Side) -> String {
        let RequestFacts { request_set, mentions, has_tenant, .. } = self.facts;
        let is_stored = |entity: &str| format!("{entity}[{}]", quoted(IS_STORED));
        let (resource, kind) = (request_set.resource(), self.facts.resource_type());
        let mut facts = Vec::new();
        for stored_type in self.stored_types.iter().filter(|name| *name != "Workload") {
            let fixed = resource.filter(|_| stored_type == kind).and_then(|own| match own.id.as_slice() {
                [Part::Text(id)] => Some(id),
                _ => None,
            });
            let named =
                mentions.ids_of(stored_type).chain(fixed).map(|id| format!("{stored_type}::{}", quoted(id)));
            let is_static = |name: &String| name.parse().is_ok_and(|uid| side.entities.contains_key(&uid));
            facts.extend(named.filter(is_static).map(|name| is_stored(&name)));
        }
        if self.stored_types.contains(kind) && kind != "Workload" {
            let is_tenant_from_data =
                *has_tenant && resource.is_none_or(|resource| resource.tenant.is_none());
            if is_tenant_from_data || resource.is_some_and(|resource| resource.must_exist == Some(true)) {
                let by_handler = self.flags.get(IS_PLACED).map(|flag| ghost(flag));
                facts.push(any(by_handler.into_iter().chain([is_stored("resource")])));
            }
            facts.push(implies(not(is_stored("resource")), self.has_no_parents(kind)));
        }
        // With no resource no provider is asked, so only the entities file has data about the caller.
        if request_set.target().is_none() && self.stored_types.contains("Workload") {
            let has_data = |entry: &Value| entry.get("attrs").is_some() || entry.get("tags").is_some();
            let stored = side.entities.iter().filter(|(uid, entry)| is_workload(uid) && has_data(entry));
            let is_one: Vec<_> =
                stored.map(|(uid, _)| equals(&ghost(CALLER_ID), uid.id().unescaped())).collect();
            facts.extend((is_one.len() <= MAX_WRITTEN).then(|| same(is_stored("principal"), any(is_one))));
        }
        if let RequestSet::Route(on) = request_set {
            for flag in &self.flags {
                let name =
                    flag.strip_prefix(LACKS).and_then(|rest| rest.strip_prefix("/context/request/params/"));
                facts.extend(name.map(|name| same(ghost(flag), (!on.params.contains_key(name)).to_string())));
            }
        }
        all(facts)
    }

    /// An absent resource is in none of the entities that the rules name, except by way of its tenant or a user's token.
    fn has_no_parents(&self, kind: &str) -> String {
        let RequestFacts { schema, mentions, .. } = self.facts;
        let (declarations, mut tests) = (schema.declarations(), Vec::new());
        let is_possible = |parent: &&str| {
            *parent == "Tenant"
                || declarations.ancestors("Tenant").contains(parent)
                || schema.user_type() == Some(kind)
        };
        for parent in declarations.ancestors(kind).into_iter().filter(|parent| !is_possible(parent)) {
            for name in mentions.ids_of(parent).map(|id| format!("{parent}::{}", quoted(id))) {
                tests.push(implies(format!("resource in {name}"), same("resource", &name)));
            }
        }
        all(tests)
    }

    /// The expression with each `has` false of what is absent.
    fn value(&mut self, expression: &Arc<Expr>) -> Result<Arc<Expr>, Unknown> {
        match &**expression {
            Expr::HasAttr { expr, attrs } => {
                let (mut subject, mut test) = (self.value(expr)?, None);
                for name in attrs {
                    let has =
                        Expr::HasAttr { expr: subject.clone(), attrs: (name.clone(), Vec::new()).into() };
                    test = both(both(test, self.is_there(&subject, name)?), Some(Arc::new(has)));
                    subject = attribute(subject, name);
                }
                Ok(test.unwrap_or_else(|| expression.clone()))
            }
            Expr::BinaryOp { op: BinaryOp::HasTag, left, right } => {
                let (subject, key) = (self.value(left)?, self.value(right)?);
                let (is_stored, has) = (self.has_tags(&subject)?, binary(BinaryOp::HasTag, subject, key));
                Ok(is_stored.into_iter().fold(has, |has, is_stored| binary(BinaryOp::And, is_stored, has)))
            }
            _ => map_parts(expression, |part| self.value(part)),
        }
    }

    /// Whether Cedar evaluates the expression without reading anything that is absent.
    fn succeeds(&mut self, expression: &Arc<Expr>) -> Result<Test, Unknown> {
        let (test, then, otherwise) = match &**expression {
            Expr::BinaryOp { op: BinaryOp::And, left, right } => (left, self.succeeds(right)?, None),
            Expr::BinaryOp { op: BinaryOp::Or, left, right } => (left, None, self.succeeds(right)?),
            Expr::IfThenElse { cond, then_expr, else_expr } => {
                (cond, self.succeeds(then_expr)?, self.succeeds(else_expr)?)
            }
            Expr::GetAttr { expr, attr } => {
                let subject = self.value(expr)?;
                return Ok(both(self.succeeds(expr)?, self.is_there(&subject, attr)?));
            }
            // `a has b.c` tests for `a.b` before it reads that, and `getTag` is valid only after `hasTag`.
            _ => {
                let mut parts = operands(expression)?.into_iter();
                return parts.try_fold(None, |earlier, part| Ok(both(earlier, self.succeeds(&part)?)));
            }
        };
        let mut later = None;
        if then.is_some() || otherwise.is_some() {
            let [then, otherwise] = [then, otherwise].map(|branch| branch.unwrap_or_else(|| boolean(true)));
            later = Some(choice(self.value(test)?, then, otherwise));
        }
        Ok(both(self.succeeds(test)?, later))
    }

    /// What must hold for `subject` to have the attribute, beyond what the solver knows.
    fn is_there(&mut self, subject: &Arc<Expr>, name: &str) -> Result<Test, Unknown> {
        let (schema, resource_type) = (self.facts.schema, self.facts.resource_type());
        let Some(declared) = schema.type_of(subject, resource_type)? else { return Ok(None) };
        let Some(kind) = entity_name(&declared) else { return Ok(self.has_member(subject, &declared, name)) };
        if schema.declarations().attribute(kind, name).is_none() {
            return Ok(None);
        }
        let is = |variable| {
            let variable = Arc::new(Expr::Var(variable));
            (*subject != variable).then(|| binary(BinaryOp::Eq, subject.clone(), variable))
        };
        // Only a credential gives these, so no workload but the caller has them.
        if kind == "Workload" && FROM_CREDENTIAL.contains(&name) {
            return Ok(is(Var::Principal));
        }
        let is_placed = match self.facts.request_set {
            _ if name != "tenant" || kind != resource_type => return Ok(Some(self.is_stored(subject, kind))),
            RequestSet::Handler { .. } => both(is(Var::Resource), Some(self.flag(IS_PLACED.into()))),
            on_route if on_route.resource().is_some_and(|resource| resource.tenant.is_some()) => {
                is(Var::Resource)
            }
            RequestSet::Route(_) => Some(boolean(false)),
        };
        Ok(is_placed.map(|is_placed| binary(BinaryOp::Or, is_placed, self.is_stored(subject, kind))))
    }

    fn has_tags(&mut self, subject: &Arc<Expr>) -> Result<Test, Unknown> {
        let schema = self.facts.schema;
        let declared = schema.type_of(subject, self.facts.resource_type())?;
        let kind = declared.as_ref().and_then(entity_name);
        let kind = kind.filter(|kind| schema.declarations().entity_type(kind).get("tags").is_some());
        Ok(kind.map(|kind| self.is_stored(subject, kind)))
    }

    /// The solver knows already that an optional member may be absent.
    fn has_member(&mut self, record: &Expr, declared: &Value, name: &str) -> Test {
        let (variable, path) = variable_path(record)?;
        let variable = Expr::Var(variable.clone()).to_string();
        let path = [&[variable.as_str()], path.as_slice(), &[name]].concat();
        let is_from_request =
            FROM_REQUEST.iter().any(|start| path.len() > start.len() && path.starts_with(start));
        (is_from_request && declared.get("attributes")?.get(name).is_some_and(is_required))
            .then(|| negated(self.flag(format!("{LACKS}{}", pointer_to(&path)))))
    }

    fn is_stored(&mut self, entity: &Arc<Expr>, kind: &str) -> Arc<Expr> {
        self.stored_types.insert(kind.to_owned());
        attribute(entity.clone(), IS_STORED)
    }

    fn flag(&mut self, name: String) -> Arc<Expr> {
        let flag = attribute(Arc::new(Expr::Var(Var::Context)), &name);
        self.flags.insert(name);
        flag
    }
}

/// Takes out of the model all that its ghosts call absent.
pub(super) fn remove_absent(model: &mut Model, user_type: Option<&str>) {
    let set = members(&model.context).filter(|(_, value)| **value == true);
    let lacking: Vec<_> = set.filter_map(|(name, _)| Some(name.strip_prefix(LACKS)?.to_owned())).collect();
    for pointer in lacking {
        let (holder, pointer) = match pointer.strip_prefix("/context") {
            Some(pointer) => (Some(&mut model.context), pointer.to_owned()),
            None => (model.entities.get_mut(&model.principal), pointer.replacen("/principal", "/attrs", 1)),
        };
        if let Some(holder) = holder {
            *holder = without(holder, &pointer).unwrap_or_else(|| holder.clone());
        }
    }
    if model.is_set(IS_PLACED) {
        let tenant = model.entities.get(&model.resource).and_then(|entry| entry.pointer("/attrs/tenant"));
        model.handlers_tenant = tenant.cloned();
    }
    // A credential or a token says something of these, whatever is stored.
    let is_caller =
        |uid: &EntityUid| is_workload(uid) || Some(uid.type_name().to_string().as_str()) == user_type;
    model.entities.retain(|uid, entry| {
        let Some(Value::Object(attributes)) = entry.get_mut("attrs") else { return true };
        if attributes.remove(IS_STORED).is_none_or(|is_stored| is_stored == true) {
            return true;
        }
        attributes.retain(|name, _| is_workload(uid) && FROM_CREDENTIAL.contains(&name.as_str()));
        entry.as_object_mut().map(|entry| entry.remove("tags"));
        is_caller(uid)
    });
}

fn both(first: Test, second: Test) -> Test {
    match (first, second) {
        (Some(first), Some(second)) => Some(binary(BinaryOp::And, first, second)),
        (first, second) => first.or(second),
    }
}
