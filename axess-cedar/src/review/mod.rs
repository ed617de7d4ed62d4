//! Warnings about policies that are valid, and still cannot do what they say.
//!
//! A `forbid` with a mistake in it protects nothing, and no request shows that. These are not errors, because a
//! policy may be meant for another deployment that shares the file, or for values that the application supplies.

mod comparisons;
mod configured;
mod form;
mod names;
mod shared_service;
mod suspects;
mod tool_scopes;
mod value_set;
mod values;

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
};

use axess_core::{callers::PossibleCallers, shape::Class};
use cedar_policy::pst;
use comparisons::{Comparison, Operand, comparisons};
use form::Field;
use suspects::StaticIds;
pub(crate) use tool_scopes::misspelt_tools;
use value_set::Values;
use values::{Assume, Mismatch, Ranges, pattern_text};

use crate::{
    analysis::Analysis,
    entity_store::EntityStore,
    route::{DemandSummary, Part, RouteSummary},
    schema::{ActionObstacle, Schema},
    source_file::SourceFile,
};

/// With this annotation, a policy's author says that code supplies what the settings do not.
const OUTSIDE_CONFIG: &str = "outside_config";

/// Reviews the policies of one set.
pub(crate) struct Reviewer<'a> {
    schema: &'a Schema,
    possible: Option<&'a PossibleCallers>,
    /// It is empty if a function maps requests too, so that the table says nothing for certain.
    routes: &'a [RouteSummary],
    /// The actions that Axess can ask about, and that none of `routes` has.
    unrouted: BTreeSet<&'a str>,
    /// The IDs that `routes` give to each type of resource.
    resource_ids: BTreeMap<&'a str, Values>,
    ranges: Ranges<'a>,
    static_ids: StaticIds,
}

/// One warning, before it has its place in the file.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Finding {
    /// The text in the policy that it is about.
    source: String,
    message: String,
}

impl<'a> Reviewer<'a> {
    pub(crate) fn new(
        schema: &'a Schema,
        possible: Option<&'a PossibleCallers>,
        routes: &'a [RouteSummary],
        entities: Option<&EntityStore>,
    ) -> Self {
        let usable = schema.actions().filter(|(_, action)| action.obstacle.is_none());
        let mut unrouted: BTreeSet<_> = usable.map(|(name, _)| name).collect();
        let mut resource_ids = BTreeMap::<_, Values>::new();
        for route in routes {
            let DemandSummary::Permit(action, resource) = &route.demand else { continue };
            unrouted.remove(action.as_str());
            let ids = resource_ids.entry(resource.entity_type.as_str()).or_default();
            match resource.id.as_slice() {
                [Part::Text(id)] => ids.listed.extend([id.clone()]),
                template => ids.shapes.extend(configured::filled(template, Class::Any).shapes),
            }
        }
        Self {
            schema,
            possible,
            routes,
            unrouted,
            resource_ids,
            ranges: Ranges::new(possible, routes),
            static_ids: entities.map(StaticIds::of).unwrap_or_default(),
        }
    }

    /// The warnings about one policy or template, which stands at `span` in `file`.
    pub(crate) fn review(
        &self,
        policy: &pst::Template,
        analysis: &Analysis,
        file: &SourceFile,
        span: &Range<usize>,
    ) -> Vec<String> {
        let actions = self.schema.actions_in(&policy.action);
        let assume = self.what_to_assume(policy, &actions);
        let mut findings = BTreeSet::new();
        findings.extend(self.check_it_can_apply(policy, &actions));
        findings.extend(
            suspects::networks_as_addresses(policy).map(|(source, message)| Finding { source, message }),
        );
        for Comparison { left, right, is_membership } in comparisons(policy) {
            findings.extend(self.check_comparison(&left, &right, is_membership, assume));
            // A `permit` for an empty group shows in the first refusal. A `forbid` never does.
            if is_membership && policy.effect == pst::Effect::Forbid && assume >= Assume::Callers {
                findings.extend(self.check_groups_exist(&left, &right));
            }
            // In `a in b`, only `b` names an entity that `a` must be, or be in.
            let right = if is_membership { Vec::new() } else { right };
            findings.extend(self.check_comparison(&right, &left, false, assume));
        }
        if assume >= Assume::Callers {
            findings.extend(self.check_context_is_filled(analysis));
            findings.extend(self.check_service_is_unique(policy));
        }
        if assume == Assume::CallersAndRoutes {
            findings.extend(self.check_parameters_exist(analysis));
        }
        let name = &policy.id.0;
        let describe = |Finding { source, message }| match file.find(&source, span.clone()) {
            Some(offset) => {
                (offset, file.describe_at(offset, source.len(), &format!("in `{name}`, {message}")))
            }
            None => (span.start, file.describe_at(span.start, 1, &format!("in `{name}`, {message}"))),
        };
        let in_order: BTreeSet<_> = findings.into_iter().map(describe).collect();
        in_order.into_iter().map(|(_, warning)| warning).collect()
    }

    /// The warnings about a link's own arguments. Its template's conditions have been reviewed with the template.
    pub(crate) fn review_link(
        &self,
        linked: &pst::Template,
        file: &SourceFile,
        offset: usize,
    ) -> Vec<String> {
        let Ok(scope) = linked.clone().try_with_clauses([]) else { return Vec::new() };
        self.review(&scope, &Analysis::default(), file, &(offset..offset))
    }

    /// The warnings about workloads that static entities put in groups. A misspelt one escapes its group's `forbid`.
    pub(crate) fn review_workloads(&self, entities: &EntityStore, file: &SourceFile) -> Vec<String> {
        let ids: BTreeSet<_> = entities.workload_groups.keys().map(|uid| uid.id().unescaped()).collect();
        let warning = |id| {
            // The domain need not be trusted, because deployments that trust different ones can share the file.
            let mismatch = self.ranges.mismatch(Field::WorkloadId, &Operand::Text(id), Assume::Form)?;
            let quoted = format!("{id:?}");
            let message = format!("no caller has the ID {quoted}: {}", mismatch.why);
            Some(file.describe_at(file.offset_of_string(&quoted), quoted.len(), &message))
        };
        ids.into_iter().filter_map(warning).collect()
    }

    /// The warning about users in the entities file whom no token names. They would escape their groups' `forbid`s.
    pub(crate) fn review_users(&self, entities: &EntityStore, file: &SourceFile) -> Option<String> {
        let (types, possible) = self.schema.user_types.as_ref().zip(self.possible)?;
        let ids =
            entities.uids().filter(|uid| *uid.type_name() == types.user).map(|uid| uid.id().unescaped());
        let (id, form) = ids.filter_map(|id| Some((id, names::form_of_users(id, possible)?))).min()?;
        let quoted = format!("{id:?}");
        let message =
            format!("no token's user is {quoted}: with several issuers of users, each is named {form}");
        Some(file.describe_at(file.offset_of_string(&quoted), quoted.len(), &message))
    }

    fn check_service_is_unique(&self, policy: &pst::Template) -> Option<Finding> {
        let [first, second] = shared_service::sources_of_one_service(policy, self.possible?)?;
        let message = format!(
            "`principal.service` does not say who has named the caller, and both {first} and {second} can give that name; test `principal.trust_domain` too"
        );
        Some(Finding { source: "principal.service".into(), message })
    }

    /// For an entity that `context.user.entity` is compared with.
    fn check_user_entity(&self, uid: &pst::EntityUID) -> Option<Mismatch> {
        let (types, possible) = self.schema.user_types.as_ref().zip(self.possible)?;
        let kind = uid.ty.to_string();
        let why = if let Some(issuer) = names::needless_issuer(&uid.eid, possible) {
            format!("with one issuer of users, no name starts with {issuer}#")
        } else if kind == types.user.to_string() {
            format!(
                "with several issuers of users, each is named {}",
                names::form_of_users(&uid.eid, possible)?
            )
        } else if kind == types.group.as_ref()?.to_string() && !self.static_ids.has(&kind, &uid.eid) {
            format!(
                "a token's groups are named {}, and no entities file has this one",
                names::form_of_groups(&uid.eid, possible)?
            )
        } else {
            return None;
        };
        Some(Mismatch { why, is_by_settings: true })
    }

    fn what_to_assume(&self, policy: &pst::Template, actions: &[String]) -> Assume {
        if policy.annotations.contains_key(OUTSIDE_CONFIG) {
            return Assume::Form;
        }
        let has_unrouted_action = if policy.action == pst::ActionConstraint::Any {
            !self.unrouted.is_empty()
        } else {
            actions.iter().any(|action| self.unrouted.contains(action.as_str()))
        };
        if self.routes.is_empty() || has_unrouted_action { Assume::Callers } else { Assume::CallersAndRoutes }
    }

    /// Cedar finds a policy sound that only another type of principal could meet.
    fn check_it_can_apply(&self, policy: &pst::Template, actions: &[String]) -> Option<Finding> {
        use pst::PrincipalConstraint::{Is, IsIn};
        if let Is(kind) | IsIn(kind, _) = &policy.principal
            && kind.to_string() != "Workload"
        {
            return Some(not_a_workload(&kind.to_string()));
        }
        let mut first = None;
        for name in actions {
            match self.schema.action(name)?.obstacle.as_ref()? {
                ActionObstacle::Group => {}
                obstacle => first = first.or(Some((name, obstacle))),
            }
        }
        let (name, obstacle) = first?;
        Some(Finding {
            source: "action".into(),
            message: format!("no request can apply: the action {name} {obstacle}"),
        })
    }

    /// Finds each of `values` that none of `subjects` can equal.
    fn check_comparison(
        &self,
        subjects: &[Operand<'_>],
        values: &[Operand<'_>],
        is_membership: bool,
        assume: Assume,
    ) -> Vec<Finding> {
        let mut findings = Vec::new();
        for value in values {
            // These names have one form wherever they stand.
            if let Operand::Entity(uid) = value
                && let Some(field @ (Field::WorkloadId | Field::TrustDomain)) = field_of_id(uid)
                && let Some(mismatch) = self.ranges.mismatch(field, value, Assume::Form)
            {
                findings.extend(finding("a caller", value, is_membership, &mismatch));
                continue;
            }
            let paths =
                subjects.iter().filter(|subject| !matches!(subject, Operand::Text(_) | Operand::Entity(_)));
            let each = paths.map(|subject| self.check_pair(subject, value, is_membership, assume));
            findings.extend(each.collect::<Option<Vec<_>>>().into_iter().flatten().next());
        }
        findings
    }

    fn check_pair(
        &self,
        subject: &Operand<'_>,
        value: &Operand<'_>,
        is_membership: bool,
        assume: Assume,
    ) -> Option<Finding> {
        let Operand::Path(path) = subject else { return None };
        if assume >= Assume::Callers
            && let Some((source, doubt)) = suspects::doubt(path, value, &self.static_ids)
        {
            return Some(Finding {
                source,
                message: format!("{doubt}. If you mean it, put @{OUTSIDE_CONFIG} above the policy"),
            });
        }
        let mismatch = match (path.as_slice(), value) {
            (["principal"], Operand::Entity(uid)) => {
                let kind = uid.ty.to_string();
                let can_be_parent =
                    field_of_id(uid).is_some() || self.schema.workload_parents.contains(&kind);
                if kind != "Workload" && !(is_membership && can_be_parent) {
                    return Some(not_a_workload(&kind));
                }
                self.ranges.mismatch(field_of_id(uid)?, value, assume)?
            }
            (["resource"], Operand::Entity(uid)) if !is_membership && assume == Assume::CallersAndRoutes => {
                self.check_resource_id(uid)?
            }
            (["context", "user", "entity"], Operand::Entity(uid)) if assume >= Assume::Callers => {
                self.check_user_entity(uid)?
            }
            // Two fields are met from both sides, and are reported from one.
            (_, Operand::Path(other)) if other < path => return None,
            _ => self.ranges.mismatch(Field::at(path)?, value, assume)?,
        };
        finding(&path.join("."), value, is_membership, &mismatch)
    }

    /// Finds each of `groups` that the entities file lacks, if the principal is among `members`.
    fn check_groups_exist(&self, members: &[Operand<'_>], groups: &[Operand<'_>]) -> Vec<Finding> {
        if !members.iter().any(|member| matches!(member, Operand::Path(path) if *path == ["principal"])) {
            return Vec::new();
        }
        let mut findings = Vec::new();
        for group in groups {
            if let Operand::Entity(uid) = group
                && uid.ty.to_string() == "Group"
                && self.static_ids.has_nothing_like("Group", &uid.eid)
            {
                let message = format!(
                    "no caller is in {uid}, because no entities file names it; put its members there, or the group alone if it has none yet. {}",
                    advice_to_annotate()
                );
                findings.push(Finding { source: format!("{:?}", &*uid.eid), message });
            }
        }
        findings
    }

    fn check_resource_id(&self, uid: &pst::EntityUID) -> Option<Mismatch> {
        let ids = self.resource_ids.get(uid.ty.to_string().as_str())?;
        let why = "no route gives a resource that ID".into();
        (!ids.contains(&uid.eid)).then_some(Mismatch { why, is_by_settings: true })
    }

    fn check_context_is_filled(&self, analysis: &Analysis) -> Vec<Finding> {
        let Some(possible) = self.possible else { return Vec::new() };
        let mut findings = Vec::new();
        for access in &analysis.accesses {
            let path: Vec<_> = access.path.iter().map(String::as_str).collect();
            if let ["context", below @ ..] = path.as_slice()
                && let Some((length, why)) = configured::never_filled(below, possible)
                && let Some(names @ [.., last]) = below.get(..length)
            {
                let message =
                    format!("context.{} is not filled: {why}. {}", names.join("."), advice_to_annotate());
                findings.push(Finding { source: (*last).to_owned(), message });
            }
        }
        findings
    }

    /// A user's schema may still declare a parameter that the routes have renamed, so Cedar finds no fault.
    fn check_parameters_exist(&self, analysis: &Analysis) -> Vec<Finding> {
        let mut findings = Vec::new();
        for access in &analysis.accesses {
            if let ["context", "request", "params", name] =
                Vec::from_iter(access.path.iter().map(String::as_str))[..]
                && !self.routes.iter().flat_map(|route| &route.path).any(|part| part.name() == Some(name))
            {
                let message = format!("no route has the parameter {{{name}}}. {}", advice_to_annotate());
                findings.push(Finding { source: name.to_owned(), message });
            }
        }
        findings
    }
}

/// Whether the text at `path`, such as `context`, `certificate`, `serial`, can have this value in some deployment.
pub fn has_form(path: &[&str], value: &str) -> bool {
    Field::at(path).is_none_or(|field| field.form().0.contains(value) && !field.refuses(value))
}

/// The field that holds the ID of an entity of this type.
fn field_of_id(uid: &pst::EntityUID) -> Option<Field> {
    match uid.ty.to_string().as_str() {
        "Workload" => Some(Field::WorkloadId),
        "Tenant" => Some(Field::Tenant),
        "TrustDomain" => Some(Field::TrustDomain),
        _ => None,
    }
}

fn finding(subject: &str, value: &Operand<'_>, is_membership: bool, mismatch: &Mismatch) -> Option<Finding> {
    let quoted = |text: &str| format!("{text:?}");
    let (source, relation) = match value {
        Operand::Text(text) => (quoted(text), format!("never has the value {text:?}")),
        Operand::Pattern(pattern) => {
            (quoted(&pattern_text(pattern)), format!("is never like {:?}", pattern_text(pattern)))
        }
        Operand::Entity(uid) if is_membership => (quoted(&uid.eid), format!("is never in {uid}")),
        Operand::Entity(uid) => (quoted(&uid.eid), format!("is never {uid}")),
        Operand::Path(path) => (path.join("."), format!("never equals {}", path.join("."))),
        Operand::Record(_) | Operand::Other => return None,
    };
    let mut message = format!("{subject} {relation}: {}", mismatch.why);
    if mismatch.is_by_settings && !message.ends_with('?') {
        message = format!("{message}; correct it, or the config. {}", advice_to_annotate());
    }
    Some(Finding { source, message })
}

fn not_a_workload(kind: &str) -> Finding {
    let message =
        format!("the principal is never a {kind}, or in one: a caller is a Workload; rename the type");
    Finding { source: kind.to_owned(), message }
}

fn advice_to_annotate() -> String {
    format!("If your code supplies it, put @{OUTSIDE_CONFIG} above the policy")
}
