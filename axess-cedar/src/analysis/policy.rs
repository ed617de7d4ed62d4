//! Walks a policy's typed syntax tree, and records all that it reads.
//!
//! Every match here lists each variant that we know. Cedar may add more in any release, so some of its
//! enums force a last arm on us. That arm always says that the policy reads everything.

use std::sync::Arc;

use cedar_policy::{
    EntityUid, Policy,
    pst::{
        self, BinaryOp, Clause, EntityOrSlot, Expr, Literal, PrincipalConstraint, ResourceConstraint,
        UnaryOp, Var, VariadicOp,
    },
};

use super::{
    attributes::AttributeReads,
    inputs::{ContextInput, Inputs, PrincipalRead},
    reach::Reach,
    selector::{Selector, to_entity_uid, variable_path},
    time::TimeTest,
};

/// A policy without slots, and what it reads.
pub(crate) struct AnalysedPolicy {
    pub(crate) policy: Policy,
    pub(crate) analysis: Analysis,
    /// Its file and line.
    pub(crate) place: String,
}

/// A policy without slots, and where it is written.
#[derive(Clone, Debug)]
pub struct PlacedPolicy {
    /// The policy, under its name.
    pub policy: Policy,
    /// Its file and line.
    pub place: String,
    /// Whether it is a `forbid` that also applies on the routes that need only a caller.
    pub is_about_caller: bool,
}

/// What one policy or template reads.
#[derive(Debug, Default)]
pub(crate) struct Analysis {
    pub(crate) inputs: Inputs,
    /// What a caller must have for the conditions to hold. The scope is not considered.
    pub(crate) selector: Option<Selector>,
    /// The entities that its scope and its conditions name, but for the scope's actions.
    pub(crate) entity_literals: Vec<EntityUid>,
    /// The entities that its conditions can look into.
    pub(crate) reach: Reach,
    /// What it can learn from them.
    pub(crate) attributes: AttributeReads,
    /// Its comparisons of the time with constants.
    pub(crate) time_tests: Vec<TimeTest>,
    /// Each place in the context, or in the principal's attributes, that it reads.
    pub(crate) accesses: Vec<AttributeAccess>,
    /// Whether it asks if some entity `has tenant`.
    pub(crate) tests_for_tenant: bool,
    /// Whether it asks what some entity is in, other than the principal or the action.
    pub(crate) tests_other_membership: bool,
    /// Each `has`, for the check on its names at loading.
    pub(crate) has_tests: Vec<HasTest>,
    /// The texts that it compares with a workload's ID, for the check on their spelling at loading.
    pub(crate) workload_ids: Vec<String>,
}

/// A variable and the attributes after it, such as `context.token.claims.risk`.
#[derive(Clone, Debug)]
pub(crate) struct AttributeAccess {
    pub(crate) path: Vec<String>,
    /// It ends in `has`, so it reads no value.
    pub(crate) is_test: bool,
}

/// What a `has` tests.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct HasTest {
    /// The variable that `path` starts from. It is `None` if the test is on another expression.
    pub(crate) variable: Option<Var>,
    pub(crate) path: Vec<String>,
}

impl AnalysedPolicy {
    pub(crate) fn sees_user_entity(&self) -> bool {
        self.analysis.inputs.has(ContextInput::UserEntity)
    }
}

impl Analysis {
    /// Analyses a policy or a template. One that Cedar cannot give as a tree reads everything.
    pub(crate) fn of(tree: Result<&pst::Template, &pst::PstConstructionError>) -> Self {
        let mut analysis = Self::default();
        let Ok(policy) = tree else {
            analysis.visit_unknown();
            return analysis;
        };
        analysis.visit_scope(policy);
        for Clause::When(condition) | Clause::Unless(condition) in policy.clauses() {
            analysis.visit(condition);
            analysis.reach.add_condition(condition);
            analysis.attributes.add_condition(condition);
        }
        analysis.selector = Selector::of_conditions(policy);
        analysis
    }

    /// The index matches the action and the principal's constraint, so those are not inputs.
    fn visit_scope(&mut self, policy: &pst::Template) {
        match &policy.principal {
            PrincipalConstraint::Any | PrincipalConstraint::Is(_) => {}
            PrincipalConstraint::Eq(entity)
            | PrincipalConstraint::In(entity)
            | PrincipalConstraint::IsIn(_, entity) => {
                if let EntityOrSlot::Entity(uid) = entity {
                    self.note_workload_id(uid);
                    self.note_literal(uid);
                }
            }
        }
        self.tests_other_membership =
            matches!(policy.resource, ResourceConstraint::In(_) | ResourceConstraint::IsIn(..));
        match &policy.resource {
            ResourceConstraint::Any | ResourceConstraint::Is(_) => {}
            ResourceConstraint::Eq(entity)
            | ResourceConstraint::In(entity)
            | ResourceConstraint::IsIn(_, entity) => {
                if let EntityOrSlot::Entity(uid) = entity {
                    self.note_literal(uid);
                }
            }
        }
    }

    fn visit(&mut self, expression: &Expr) {
        if let Some(test) = TimeTest::of(expression) {
            // Cedar needs the time, but the result does not depend on its exact value.
            self.inputs.add_context_test(ContextInput::RequestTime.path());
            self.time_tests.push(test);
            return;
        }
        if let Expr::BinaryOp { op: BinaryOp::In, left: member, .. }
        | Expr::Is { expr: member, in_expr: Some(_), .. } = expression
        {
            self.tests_other_membership |= !matches!(**member, Expr::Var(Var::Principal | Var::Action));
        }
        match expression {
            Expr::Literal(literal) => self.visit_literal(literal),
            Expr::Var(variable) => self.read_variable(variable, &[], false),
            Expr::GetAttr { expr, attr } => match variable_path(expression) {
                Some((variable, path)) => self.read_variable(variable, &path, false),
                None => self.read_attributes_of(expr, &[attr]),
            },
            Expr::HasAttr { expr, attrs } => {
                self.visit_has(expr, attrs.iter().map(|name| name.as_str()).collect())
            }
            Expr::UnaryOp { op, expr } if is_pure_unary(*op) => self.visit(expr),
            Expr::BinaryOp { op, left, right } if is_pure_binary(*op) => {
                if let Some(Selector::SpiffeId(id) | Selector::SanUri(id)) = Selector::of_test(expression) {
                    self.workload_ids.push(id);
                }
                self.visit_all([left, right]);
            }
            Expr::VariadicOp { op: VariadicOp::IsInRange, left, rights } => {
                self.visit(left);
                self.visit_all(rights);
            }
            Expr::Like { expr, pattern: _ } => self.visit(expr),
            Expr::Is { expr, entity_type: _, in_expr } => {
                self.visit(expr);
                self.visit_all(in_expr);
            }
            Expr::IfThenElse { cond, then_expr, else_expr } => self.visit_all([cond, then_expr, else_expr]),
            Expr::Set(items) => self.visit_all(items),
            Expr::Record(members) => self.visit_all(members.values()),
            // No valid condition holds these.
            Expr::Slot(_) | Expr::Unknown { .. } => self.visit_unknown(),
            // This is an expression or an operator from a newer Cedar.
            _ => self.visit_unknown(),
        }
    }

    fn visit_all<'a>(&mut self, expressions: impl IntoIterator<Item = &'a Arc<Expr>>) {
        for expression in expressions {
            self.visit(expression);
        }
    }

    fn visit_literal(&mut self, literal: &Literal) {
        match literal {
            Literal::Bool(_) | Literal::Long(_) | Literal::String(_) => {}
            Literal::EntityUID(uid) => {
                self.note_workload_id(uid);
                self.note_literal(uid);
            }
            // This is a literal from a newer Cedar.
            _ => self.visit_unknown(),
        }
    }

    fn visit_has(&mut self, subject: &Expr, names: Vec<&str>) {
        let (variable, path) = match variable_path(subject) {
            Some((variable, mut path)) => {
                path.extend(names);
                self.read_variable(variable, &path, true);
                (Some(variable.clone()), path)
            }
            None => {
                self.read_attributes_of(subject, &names);
                (None, names)
            }
        };
        self.tests_for_tenant |= path.contains(&"tenant");
        self.has_tests.push(HasTest { variable, path: path.into_iter().map(str::to_owned).collect() });
    }

    /// `<variable>.<path>`, or the same with `has` if `is_test`.
    fn read_variable(&mut self, variable: &Var, path: &[&str], is_test: bool) {
        match (variable, path) {
            (Var::Context, _) => self.read_context(path, is_test),
            (Var::Principal, ["tenant" | "trust_domain"]) => {}
            (Var::Principal, _) => self.inputs.add_principal(PrincipalRead::Workload),
            (Var::Action | Var::Resource, _) => {}
        }
        // Any entity on the path may turn out to be the principal, as in `resource.owner.attributes`.
        for (index, name) in path.iter().enumerate() {
            if *name == "attributes" {
                self.read_principal_attributes(path.iter().skip(index + 1).copied(), is_test);
            }
        }
    }

    fn read_context(&mut self, path: &[&str], is_test: bool) {
        if is_test {
            self.inputs.add_context_test(path);
        } else {
            self.inputs.add_context_value(path);
        }
        let path = ["context"].iter().chain(path).map(|name| (*name).to_owned()).collect();
        self.accesses.push(AttributeAccess { path, is_test });
    }

    /// Attributes of an expression that is no plain variable. Its value may be the principal.
    fn read_attributes_of(&mut self, subject: &Expr, names: &[&str]) {
        if names.contains(&"attributes") {
            self.read_principal_attributes([], false);
        }
        self.visit(subject);
    }

    fn read_principal_attributes<'a>(&mut self, below: impl IntoIterator<Item = &'a str>, is_test: bool) {
        self.inputs.add_principal(PrincipalRead::Attributes);
        let path = ["principal", "attributes"].into_iter().chain(below).map(str::to_owned).collect();
        self.accesses.push(AttributeAccess { path, is_test });
    }

    fn note_literal(&mut self, uid: &pst::EntityUID) {
        match to_entity_uid(uid) {
            Some(uid) => self.entity_literals.push(uid),
            None => self.reads_everything(),
        }
    }

    fn note_workload_id(&mut self, uid: &pst::EntityUID) {
        if uid.ty.to_string() == "Workload" {
            self.workload_ids.push(uid.eid.to_string());
        }
    }

    fn visit_unknown(&mut self) {
        axess_core::log!(
            warn,
            "a policy has a part that this version of Axess cannot analyse; its decisions are not cached, \
             and the names and IDs in that part are not checked for spelling"
        );
        self.reads_everything();
    }

    /// Assumes the worst. This includes the exact time, so such a policy's decisions are never cached.
    pub(crate) fn reads_everything(&mut self) {
        self.inputs = Inputs::everything();
        self.tests_for_tenant = true;
        self.read_context(&[], false);
        self.read_principal_attributes([], false);
    }
}

/// Whether we know that the operator reads nothing but its operand.
fn is_pure_unary(op: UnaryOp) -> bool {
    use UnaryOp::*;
    matches!(
        op,
        Not | Neg
            | IsEmpty
            | Datetime
            | Decimal
            | Duration
            | Ip
            | IsIPv4
            | IsIPV6
            | IsLoopback
            | IsMulticast
            | ToDate
            | ToTime
            | ToMilliseconds
            | ToSeconds
            | ToMinutes
            | ToHours
            | ToDays
    )
}

/// Whether we know that the operator reads nothing but its operands, and the entities that they are.
fn is_pure_binary(op: BinaryOp) -> bool {
    use BinaryOp::*;
    matches!(
        op,
        Eq | NotEq
            | Less
            | LessEq
            | Greater
            | GreaterEq
            | And
            | Or
            | Add
            | Sub
            | Mul
            | In
            | Contains
            | ContainsAll
            | ContainsAny
            | GetTag
            | HasTag
            | IsInRange
            | Offset
            | DurationSince
            | DecimalLessThan
            | DecimalLessEq
            | DecimalGreater
            | DecimalGreaterEq
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    fn inputs(condition: &str) -> Inputs {
        let policy: Policy =
            format!("permit (principal, action, resource) when {{ {condition} }};").parse().unwrap();
        Analysis::of(policy.to_pst().as_ref().map(pst::Policy::body)).inputs
    }

    fn context(condition: &str) -> Vec<ContextInput> {
        inputs(condition).context().collect()
    }

    #[test]
    fn a_read_is_found_inside_every_kind_of_expression() {
        for shape in [
            "!@",
            "-@",
            "@.isEmpty()",
            "ip(@).isLoopback()",
            "@ == 1",
            "1 < @",
            "true && @",
            "false || @",
            "1 + @",
            "[1].containsAny(@)",
            "Group::\"g\".hasTag(@)",
            "ip(\"::1\").isInRange(@)",
            "@ like \"a*\"",
            "@ is Workload",
            "Group::\"g\" is Group in @",
            "if @ then 1 else 2",
            "if true then @ else 2",
            "if true then 1 else @",
            "[1, @]",
            "{ key: @ }",
            "{ key: @ }.key",
            "{ key: @ } has key",
            // These keys have a meaning in the JSON form of a policy.
            "{ Var: @ }",
            "{ Value: @ }",
            "{ \"has\": { attr: \"a\", left: @ } }",
        ] {
            assert_eq!(context(&shape.replace('@', "context.relay")), [ContextInput::Relay], "{shape}");
        }
    }

    #[test]
    fn a_record_is_read_with_its_members_and_tested_without_them() {
        use ContextInput::{User, UserEntity, UserGroups, UserId, UserIssuer, UserTenant};
        assert_eq!(context("context has user"), [User]);
        assert_eq!(context("context has user.id"), [User, UserId]);
        assert_eq!(
            context("context.user == 1"),
            [User, UserId, UserIssuer, UserGroups, UserEntity, UserTenant]
        );
        assert_eq!(context("context == 1"), ContextInput::ALL);
    }

    #[test]
    fn only_the_tenant_and_the_domain_are_the_same_for_a_tenants_workloads() {
        assert_eq!(inputs("principal.tenant == principal.trust_domain"), Inputs::default());
        assert_eq!(inputs("principal.service == 1").principal, PrincipalRead::Workload);
        assert_eq!(inputs("[principal].isEmpty()").principal, PrincipalRead::Workload);
    }

    #[test]
    fn the_exact_time_is_read_by_all_but_a_comparison_with_a_constant() {
        let test = r#"context.request.time < datetime("2020-01-01")"#;
        assert_eq!(context(test), [ContextInput::Request, ContextInput::RequestTime]);
        assert!(!inputs(test).exact_time);
        for other in
            ["context.request.time.toDate() == 1", "{ r: context.request }.r.time == 1", "context == 1"]
        {
            assert!(inputs(&format!("{test} && {other}")).exact_time, "{other}");
        }
    }

    #[test]
    fn the_principals_attributes_may_be_reached_through_any_entity() {
        for condition in [
            "resource.owner.attributes.a",
            "Workload::\"w\".attributes.a",
            "{ w: resource }.w has attributes",
        ] {
            assert_eq!(inputs(condition).principal, PrincipalRead::Attributes, "{condition}");
        }
    }

    #[test]
    fn what_the_analysis_does_not_know_reads_everything() {
        let mut analysis = Analysis::default();
        analysis.visit(&Expr::Set(vec![Arc::new(Expr::Unknown { name: "new".into() })]));
        assert_eq!(analysis.inputs, Inputs::everything());
        let no_tree = pst::Name::unqualified("not a name").unwrap_err();
        assert_eq!(Analysis::of(Err(&no_tree)).inputs, Inputs::everything());
        assert!(Inputs::everything().exact_time);
    }
}
