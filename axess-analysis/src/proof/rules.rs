//! A policy as one condition, for one action and one type of resource.
//!
//! The action is written in, so that two configs can be compared although they name it differently. So are the
//! static entities' parents, which the solver knows nothing of.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use axess_cedar::{inspect::subexpressions, policy_set::ActionSummary};
use cedar_policy::{
    EntityUid,
    pst::{self, BinaryOp, Clause, Effect, Expr, Literal, UnaryOp, Var},
};

use super::{
    formula::{CALLER_ID, quoted},
    members::Members,
    schema::{Declarations, OUR_CONTEXT, is_action_type},
    syntax::{attribute, binary, boolean, entity_literals, map_parts, negated, parse},
    verdict::Unknown,
};

const MAX_SUBJECT_PARTS: usize = 1000;

#[derive(Clone)]
pub(super) struct Rule {
    pub(super) effect: Effect,
    pub(super) condition: Arc<Expr>,
    /// The name of the policy that it restates. Two rules are equal whatever their names are.
    pub(super) policy: Option<Arc<str>>,
}

/// Rules by their text, since Cedar's expressions have no hash or order.
pub(super) struct RuleSet(BTreeMap<String, Vec<Rule>>);

/// What is written into the policies.
pub(super) struct Known<'a> {
    /// `None` stands for a route that needs only a caller. Its policies read neither the action nor the resource.
    pub(super) action: Option<&'a ActionSummary>,
    pub(super) resource_type: &'a str,
    pub(super) declarations: &'a Declarations,
    /// `None` leaves each test of an entity as its author wrote it, for a person to read.
    pub(super) members: Option<&'a Members>,
    /// A stack that accepts no token never reads one, even where the request has it.
    pub(super) accepts_tokens: bool,
}

impl PartialEq for Rule {
    fn eq(&self, other: &Self) -> bool {
        self.effect == other.effect && self.condition == other.condition
    }
}

impl Rule {
    pub(super) fn new(effect: Effect, condition: Arc<Expr>) -> Self {
        Self { effect, condition, policy: None }
    }

    /// The `permit` for every request.
    pub(super) fn permit_all() -> Self {
        Self::new(Effect::Permit, boolean(true))
    }

    /// A `forbid` with a condition in Cedar's syntax.
    pub(super) fn forbid(condition: &str) -> Result<Self, Unknown> {
        Ok(Self::new(Effect::Forbid, parse(condition)?))
    }

    /// A `permit` with a condition in Cedar's syntax.
    pub(super) fn permit(condition: &str) -> Result<Self, Unknown> {
        Ok(Self::new(Effect::Permit, parse(condition)?))
    }

    /// The same condition with another effect.
    pub(super) fn with_effect(&self, effect: Effect) -> Self {
        Self { effect, ..self.clone() }
    }

    /// Whether it can fail although it is valid and every entity exists, as by an overflow.
    fn can_fail(&self) -> bool {
        use BinaryOp::{Add, DurationSince, Mul, Offset, Sub};
        subexpressions(&self.condition).iter().any(|expression| {
            matches!(
                expression,
                Expr::BinaryOp { op: Add | Sub | Mul | Offset | DurationSince, .. }
                    | Expr::UnaryOp { op: UnaryOp::Neg | UnaryOp::ToDate, .. }
            )
        })
    }
}

impl RuleSet {
    pub(super) fn of(rules: &[Rule]) -> Self {
        let mut by_text = BTreeMap::<_, Vec<_>>::new();
        for rule in rules {
            by_text.entry(rule.condition.to_string()).or_default().push(rule.clone());
        }
        Self(by_text)
    }

    pub(super) fn contains(&self, rule: &Rule) -> bool {
        self.0.get(&rule.condition.to_string()).is_some_and(|rules| rules.contains(rule))
    }
}

/// The effects and conditions under which plain Cedar allows what Axess allows under these rules.
///
/// Cedar skips a `forbid` that fails, and Axess denies. So such a `forbid` goes into each `permit`, which then fails too.
pub(super) fn as_plain_cedar(rules: &[Rule]) -> Vec<(Effect, Arc<Expr>)> {
    let (fallible, others): (Vec<_>, Vec<_>) =
        rules.iter().partition(|rule| rule.effect == Effect::Forbid && rule.can_fail());
    let and_not =
        |condition, forbid: &&Rule| binary(BinaryOp::And, condition, negated(forbid.condition.clone()));
    let restated = |rule: &Rule| match rule.effect {
        Effect::Permit => (rule.effect, fallible.iter().fold(rule.condition.clone(), and_not)),
        Effect::Forbid => (rule.effect, rule.condition.clone()),
    };
    others.into_iter().map(restated).collect()
}

impl Known<'_> {
    /// `None` means that the policy's scope is for another action or type.
    pub(super) fn rule(&self, policy: &pst::Template) -> Result<Option<Rule>, Unknown> {
        use pst::{ActionConstraint as Action, EntityOrSlot::Entity, ResourceConstraint as Resource};
        let fits_action = match &policy.action {
            Action::Any => true,
            Action::Eq(action) => self.action_is(action),
            Action::In(groups) => groups.iter().any(|group| self.action_is_in(group)),
        };
        let fits_type = match &policy.resource {
            Resource::Is(kind) | Resource::IsIn(kind, _) => kind.to_string() == self.resource_type,
            Resource::Eq(Entity(uid)) => uid.ty.to_string() == self.resource_type,
            Resource::Any | Resource::Eq(_) | Resource::In(_) => true,
        };
        if !fits_action || !fits_type {
            return Ok(None);
        }
        let mut condition = scope_of(policy)?;
        for clause in policy.clauses() {
            let test = match clause {
                Clause::When(test) => test.clone(),
                Clause::Unless(test) => negated(test.clone()),
            };
            condition = binary(BinaryOp::And, condition, test);
        }
        Ok(Some(Rule::new(policy.effect, self.rewrite(&condition)?)))
    }

    /// A `forbid` with a condition as a policy has it.
    pub(super) fn forbid(&self, condition: &Arc<Expr>) -> Result<Rule, Unknown> {
        Ok(Rule::new(Effect::Forbid, self.rewrite(condition)?))
    }

    fn action_is_in(&self, group: &pst::EntityUID) -> bool {
        self.action_is(group)
            || self.action.iter().flat_map(|action| &action.groups).any(|uid| is_same(group, uid))
    }

    fn action_is(&self, other: &pst::EntityUID) -> bool {
        self.action.is_some_and(|action| is_same(other, &action.uid))
    }

    /// The tests that Cedar's validator decides from the action or the type must be decided here too. They guard
    /// attributes that only other actions have.
    fn decide(&self, expression: &Expr) -> Option<bool> {
        let is = |expression: &Expr, variable| *expression == Expr::Var(variable);
        match expression {
            Expr::BinaryOp { op: op @ (BinaryOp::Eq | BinaryOp::NotEq), left, right } => {
                let ((Expr::Var(Var::Action), Expr::Literal(Literal::EntityUID(other)))
                | (Expr::Literal(Literal::EntityUID(other)), Expr::Var(Var::Action))) = (&**left, &**right)
                else {
                    return None;
                };
                Some(self.action_is(other) == (*op == BinaryOp::Eq))
            }
            Expr::BinaryOp { op: BinaryOp::In, left, right } if is(left, Var::Action) => {
                Some(entity_literals(right)?.into_iter().any(|group| self.action_is_in(group)))
            }
            Expr::Is { expr, entity_type, in_expr: None } if is(expr, Var::Resource) => {
                Some(entity_type.to_string() == self.resource_type)
            }
            Expr::HasAttr { expr, attrs } => self.is_never_there(expr, attrs.first()).then_some(false),
            _ => None,
        }
    }

    /// The other config may have an attribute that this one's policies never get to see.
    fn is_never_there(&self, subject: &Expr, name: &str) -> bool {
        match (subject, name) {
            (Expr::Var(Var::Context), "token") => !self.accepts_tokens,
            (Expr::Var(Var::Context), _) => {
                !OUR_CONTEXT.contains(&name)
                    && self.action.is_none_or(|action| !action.own_context.contains(name))
            }
            (Expr::Var(Var::Principal), _) => self.declarations.attribute("Workload", name).is_none(),
            // The engine may give a resource its tenant although its type declares none.
            (Expr::Var(Var::Resource), _) => {
                name != "tenant" && self.declarations.attribute(self.resource_type, name).is_none()
            }
            _ => false,
        }
    }

    fn rewrite(&self, expression: &Arc<Expr>) -> Result<Arc<Expr>, Unknown> {
        if let Some(holds) = self.decide(expression) {
            return Ok(boolean(holds));
        }
        if let (Expr::BinaryOp { op: BinaryOp::Eq, left, right }, Some(_)) = (&**expression, self.members)
            && let Expr::Literal(Literal::EntityUID(uid)) = &**right
            && uid.ty.to_string() == "Workload"
            && let Some(test) = as_text(left, "Workload", &uid.eid)
        {
            return Ok(test);
        }
        if let (Expr::Var(Var::Action), Some(action)) = (&**expression, self.action) {
            return parse(&action.uid.to_string());
        }
        match (&**expression, self.members) {
            (Expr::BinaryOp { op: BinaryOp::In, left, right }, Some(members)) => {
                self.rewrite_membership(left, right, members)
            }
            (Expr::Is { expr, entity_type, in_expr: Some(group) }, _) => {
                let is = Arc::new(Expr::Is {
                    expr: expr.clone(),
                    entity_type: entity_type.clone(),
                    in_expr: None,
                });
                self.rewrite(&binary(BinaryOp::And, is, binary(BinaryOp::In, expr.clone(), group.clone())))
            }
            _ => map_parts(expression, |part| self.rewrite(part)),
        }
    }

    /// Whatever is in a static member of a group is in the group.
    fn rewrite_membership(
        &self,
        subject: &Arc<Expr>,
        groups: &Arc<Expr>,
        members: &Members,
    ) -> Result<Arc<Expr>, Unknown> {
        // The solver's actions are in no groups.
        let may_be_action = match &**subject {
            Expr::Var(Var::Principal) => false,
            Expr::Var(Var::Resource) => is_action_type(self.resource_type),
            _ => self.declarations.holds_actions && entity_literals(groups).is_none(),
        };
        if may_be_action || [subject, groups].into_iter().flat_map(|side| subexpressions(side)).any(is_action)
        {
            return Err(Unknown::Unsupported(format!("({subject}) in ({groups})")));
        }
        let subject = self.rewrite(subject)?;
        // It is copied for each member, so an `in` within it multiplies its size.
        if subexpressions(&subject).len() > MAX_SUBJECT_PARTS {
            let what = format!(
                "an `in` whose left side has more than {MAX_SUBJECT_PARTS} parts, with its groups' members"
            );
            return Err(Unknown::Unsupported(what));
        }
        let Some(named) = entity_literals(groups) else {
            return Self::membership_by_data(&subject, &self.rewrite(groups)?, members);
        };
        let (mut all, mut has_all_members) = (BTreeSet::new(), true);
        for group in named.into_iter().map(|uid| (uid.ty.to_string(), uid.eid.to_string())) {
            has_all_members &= members.are_all_written(&group);
            all.extend(members.written(&group).cloned());
            all.insert(group);
        }
        // With no resource no provider is asked, so the static members are all that a group has, unless a token adds a user.
        let is_closed = has_all_members
            && self.action.is_none()
            && *subject == Expr::Var(Var::Principal)
            && !self.declarations.ancestors("Workload").iter().any(|kind| kind.ends_with("User"));
        let mut test = boolean(false);
        for (kind, id) in all {
            let is_in_it = match as_text(&subject, &kind, &id) {
                Some(by_text) => by_text,
                None if is_closed => continue,
                None => binary(BinaryOp::In, subject.clone(), entity(&kind, &id)?),
            };
            test = binary(BinaryOp::Or, test, is_in_it);
        }
        Ok(test)
    }

    /// For a group that data names. A regrouped workload is also in all that its static groups are in.
    fn membership_by_data(
        subject: &Arc<Expr>,
        groups: &Arc<Expr>,
        members: &Members,
    ) -> Result<Arc<Expr>, Unknown> {
        let mut test = binary(BinaryOp::In, subject.clone(), groups.clone());
        for id in members.regrouped_workloads() {
            let is_it = match as_text(subject, "Workload", id) {
                Some(is_it) => is_it,
                None => binary(BinaryOp::In, subject.clone(), entity("Workload", id)?),
            };
            for (kind, group) in members.groups_of(&("Workload".to_owned(), id.clone())) {
                let through_group = binary(BinaryOp::In, entity(kind, group)?, groups.clone());
                test = binary(BinaryOp::Or, test, binary(BinaryOp::And, is_it.clone(), through_group));
            }
        }
        Ok(test)
    }
}

fn entity(entity_type: &str, id: &str) -> Result<Arc<Expr>, Unknown> {
    parse(&format!("{entity_type}::{}", quoted(id)))
}

/// Whether the principal is in this workload, tenant or domain, as a test of a text. The solver is much faster at those.
fn as_text(subject: &Arc<Expr>, entity_type: &str, id: &str) -> Option<Arc<Expr>> {
    let (variable, name) = match (&**subject, entity_type) {
        (Expr::Var(Var::Principal), "Workload") => (Var::Context, CALLER_ID),
        (Expr::Var(Var::Principal), "Tenant") => (Var::Principal, "tenant"),
        (Expr::Var(Var::Principal), "TrustDomain") => (Var::Principal, "trust_domain"),
        _ => return None,
    };
    let text = attribute(Arc::new(Expr::Var(variable)), name);
    Some(binary(BinaryOp::Eq, text, Arc::new(Expr::Literal(Literal::String(id.into())))))
}

/// What the policy's scope says of the principal and the resource.
pub(super) fn scope_of(policy: &pst::Template) -> Result<Arc<Expr>, Unknown> {
    use pst::{PrincipalConstraint as Principal, ResourceConstraint as Resource};
    let principal = match &policy.principal {
        Principal::Any => (None, None),
        Principal::Eq(entity) => (None, Some((BinaryOp::Eq, entity))),
        Principal::In(entity) => (None, Some((BinaryOp::In, entity))),
        Principal::Is(kind) => (Some(kind), None),
        Principal::IsIn(kind, entity) => (Some(kind), Some((BinaryOp::In, entity))),
    };
    let resource = match &policy.resource {
        Resource::Any => (None, None),
        Resource::Eq(entity) => (None, Some((BinaryOp::Eq, entity))),
        Resource::In(entity) => (None, Some((BinaryOp::In, entity))),
        Resource::Is(kind) => (Some(kind), None),
        Resource::IsIn(kind, entity) => (Some(kind), Some((BinaryOp::In, entity))),
    };
    let mut scope = boolean(true);
    for (variable, (kind, relation)) in [(Var::Principal, principal), (Var::Resource, resource)] {
        let variable = Arc::new(Expr::Var(variable));
        if let Some(kind) = kind {
            let is = Expr::Is { expr: variable.clone(), entity_type: kind.clone(), in_expr: None };
            scope = binary(BinaryOp::And, scope, Arc::new(is));
        }
        if let Some((op, entity)) = relation {
            let pst::EntityOrSlot::Entity(uid) = entity else {
                return Err(Unknown::Unsupported("a template".into()));
            };
            let entity = Arc::new(Expr::Literal(Literal::EntityUID(uid.clone())));
            scope = binary(BinaryOp::And, scope, binary(op, variable, entity));
        }
    }
    Ok(scope)
}

fn is_action(expression: &Expr) -> bool {
    match expression {
        Expr::Literal(Literal::EntityUID(uid)) => uid.ty.0.id.as_str() == "Action",
        other => *other == Expr::Var(Var::Action),
    }
}

fn is_same(written: &pst::EntityUID, uid: &EntityUid) -> bool {
    written.eid == uid.id().unescaped() && written.ty.to_string() == uid.type_name().to_string()
}
