//! Proves that no caller is allowed anything of another tenant's.

use axess_cedar::route::Part;
use cedar_policy::{EntityUid, pst::Effect};
use percent_encoding::percent_decode_str;
use serde_json::{Value, json};

use super::{
    formula::{any, equals, ghost, not, param_ghost, quoted, same},
    mentions::Mentions,
    prover::{Prover, quality, replay_on},
    question::Question,
    request_facts::RESOURCE_TENANT,
    request_set::{RequestSet, resource_of, unfill},
    rules::Rule,
    schema::{TenantAttribute, is_required},
    side::{Policy, Side},
    verdict::{Finding, Unknown, Verdict},
};
use crate::{runner::Found, tenant_routes::TenantRoutes};

/// With this annotation, a `permit` is meant to reach across tenants.
const CROSS_TENANT: &str = "cross_tenant";
/// The tenant of an entity that is made up for an example.
const OTHER_TENANT: &str = "another-tenant";
const IF_MEANT: &str = "if that is meant, set `cross_tenant = true` on the route";

/// What says whose a request's resource is.
#[derive(Clone, Copy, PartialEq)]
enum Owner<'a> {
    /// The route's key `tenant`.
    Route,
    /// The entities file or a provider.
    Data,
    /// The resource is a tenant.
    Itself,
    /// A parameter or a fixed segment that only looks like a tenant.
    InPath(&'a Part),
    /// The attribute of something that the resource is in. The solver cannot follow that, so it covers more requests.
    Ancestor,
}

impl Prover<'_> {
    pub(super) async fn isolation(
        &mut self,
        request_set: &RequestSet<'_>,
        tenant_routes: &TenantRoutes<'_>,
    ) -> Finding {
        let mut subject = format!("tenants are apart on {}", request_set.title());
        if request_set.route().is_some_and(|route| route.is_cross_tenant) {
            return Finding::new(subject, Verdict::Skipped).because("it has `cross_tenant = true`");
        }
        if request_set.route().is_some_and(|route| route.is_checked_in_handler) {
            return Finding::new(subject, Verdict::Skipped)
                .because("its handler says what is checked, and which tenant that is in");
        }
        let undeclared = request_set.route().map(|route| tenant_routes.undeclared(route)).unwrap_or_default();
        if let (true, Some(part)) = (request_set.is_public(), undeclared.first()) {
            let detail =
                format!("{} looks like a tenant, and the route admits anybody; {IF_MEANT}", written(part));
            return Finding::new(subject, Verdict::Failed).because(detail);
        }
        let owners = undeclared.iter().map(Owner::InPath).chain(declared_owners(self.side, request_set));
        let owners: Vec<_> = owners.collect();
        if owners.is_empty() {
            return Finding::new(subject, Verdict::Skipped).because(match request_set.target() {
                Some(_) => "its resource has no tenant",
                None if request_set.is_public() => "it needs no permit, and admits anybody",
                None => "it needs no permit, and admits every authenticated caller",
            });
        }
        let (rules, exempt) = match rules_and_exempt(self.side, request_set) {
            Ok(both) => both,
            Err(why) => return Finding::new(subject, Verdict::Unknown).because(why),
        };
        if !exempt.is_empty() && rules.iter().all(|rule| rule.effect == Effect::Forbid) {
            return Finding::new(subject, Verdict::Skipped)
                .because(format!("each `permit` for it has @{CROSS_TENANT}"));
        }
        let is_by_path_alone =
            request_set.target().is_some() && owners.iter().all(|owner| matches!(owner, Owner::InPath(_)));
        let mut unknown = None;
        for owner in owners {
            match self.find_crossing(request_set, owner, rules.clone()).await {
                Ok(None) => {}
                Ok(Some(witness)) => {
                    let mut failure =
                        self.failure(subject, request_set, &witness, &advice(request_set, owner)).await;
                    // The advice is about this route, so it must not be grouped with another's.
                    failure.cause = failure.cause.filter(|_| !matches!(owner, Owner::InPath(_)));
                    return failure;
                }
                Err(Unknown::NotReplayed) if owner == Owner::Ancestor && unknown.is_none() => {
                    let why = "its resource may have only the tenant of something that it is in, which the proof cannot follow";
                    return Finding::new(subject, Verdict::Skipped).because(why);
                }
                Err(why) => unknown = Some(why),
            }
        }
        if let Some(why) = unknown {
            return Finding::new(subject, Verdict::Unknown).because(why);
        }
        if is_by_path_alone {
            subject += ", by its path and not by a provider's data";
        }
        if !exempt.is_empty() {
            subject += &format!(", except under `{}`", exempt.join("`, `"));
        }
        Finding::new(subject, Verdict::Proved)
    }

    /// An allowed request whose caller is not in the `owner`'s tenant.
    async fn find_crossing(
        &mut self,
        request_set: &RequestSet<'_>,
        owner: Owner<'_>,
        rules: Vec<Rule>,
    ) -> Result<Option<Value>, Unknown> {
        let side = self.side;
        let is_other = |name: &str| not(same(ghost(name), "principal.tenant"));
        let required = match owner {
            Owner::Route | Owner::Data => is_other(RESOURCE_TENANT),
            Owner::InPath(Part::Text(tenant)) => not(equals("principal.tenant", tenant)),
            Owner::InPath(Part::Parameter(name) | Part::Wildcard(name)) => is_other(&param_ghost(name)),
            Owner::Ancestor => {
                let tenants = Mentions::of(&rules).ids_of("Tenant").cloned().collect::<Vec<_>>();
                let as_parent = tenants.iter().map(|id| format!("resource in Tenant::{}", quoted(id)));
                let has_own = request_set
                    .target()
                    .filter(|(_, kind)| side.declarations.tenant_attribute(kind) != TenantAttribute::Neither);
                not(any(as_parent.chain(has_own.map(|_| "resource has tenant".into()))))
            }
            Owner::Itself => not("principal in resource"),
        };
        let as_case = |witness: &Value| match owner {
            Owner::Ancestor => in_ancestor_of_other_tenant(side, request_set, witness),
            _ => Some(witness.clone()),
        };
        let replay = async |witness: &Value| {
            let witness = &as_case(witness)?;
            let found =
                replay_on(side, request_set, witness).await.filter(|found| found.rejection.is_none())?;
            let is_meant = |name: &String| exempt_permits(side).any(|policy| policy.name == *name);
            let is_by_other = found.policies.is_empty() || !found.policies.iter().all(is_meant);
            let tenant = owners_tenant(owner, request_set, witness, &found)?;
            (is_by_other && tenant != found.caller.as_ref()?.tenant_id).then(|| quality(&found))
        };
        let has_tenant_from_data = owner == Owner::Data;
        let question = Question { has_tenant_from_data, required, ..Question::new(side, request_set, rules) };
        Ok(question.answer(self.solver, replay).await?.as_ref().and_then(as_case))
    }
}

/// The permits that the proof leaves out.
pub(super) fn exemptions(side: &Side) -> impl Iterator<Item = Finding> {
    exempt_permits(side).map(|policy| {
        Finding::new(format!("tenants are apart under `{}`", policy.name), Verdict::Skipped)
            .because(format!("it has @{CROSS_TENANT}"))
    })
}

fn exempt_permits(side: &Side) -> impl Iterator<Item = &Policy> {
    side.policies.iter().filter(|policy| is_cross_tenant(policy))
}

fn is_cross_tenant(policy: &Policy) -> bool {
    policy.tree.effect == Effect::Permit && policy.tree.annotations.contains_key(CROSS_TENANT)
}

/// The rules for these requests that the proof covers, and the names of the permits that it leaves out.
fn rules_and_exempt<'a>(
    side: &'a Side,
    request_set: &RequestSet<'_>,
) -> Result<(Vec<Rule>, Vec<&'a str>), Unknown> {
    let (mut rules, target) = (side.rules(request_set.target())?, request_set.target());
    let mut exempt = Vec::new();
    for policy in side.policies_for(target).filter(|policy| is_cross_tenant(policy)) {
        let is_it = |rule: &mut Rule| rule.policy.as_deref() == Some(&policy.name);
        exempt.extend(rules.extract_if(.., is_it).map(|_| policy.name.as_str()));
    }
    Ok((rules, exempt))
}

fn declared_owners(side: &Side, request_set: &RequestSet<'_>) -> Vec<Owner<'static>> {
    match request_set.target() {
        None => Vec::new(),
        Some((_, "Tenant")) => vec![Owner::Itself],
        _ if request_set.resource().is_some_and(|resource| resource.tenant.is_some()) => vec![Owner::Route],
        Some((_, kind)) => {
            let always_has_own = side.declarations.tenant_attribute(kind) != TenantAttribute::Neither
                && side.declarations.attribute(kind, "tenant").is_some_and(is_required);
            let by_ancestor =
                !always_has_own && kind != "Workload" && ancestor_with_tenant(side, kind).is_some();
            // The question about ancestors leaves out each resource that has a tenant of its own.
            let is_by_data =
                has_tenant_in_data(side, request_set, kind) || (by_ancestor && can_have_tenant(side, kind));
            let by_data = is_by_data.then_some(Owner::Data);
            by_data.into_iter().chain(by_ancestor.then_some(Owner::Ancestor)).collect()
        }
    }
}

/// A type that has the attribute `tenant`, and that an entity of this `kind` can be in.
fn ancestor_with_tenant<'a>(side: &'a Side, kind: &str) -> Option<&'a str> {
    let mut ancestors = side
        .declarations
        .ancestors(kind)
        .into_iter()
        .filter(|ancestor| !["Workload", "Tenant"].contains(ancestor));
    ancestors.find(|ancestor| side.declarations.tenant_attribute(ancestor) != TenantAttribute::Neither)
}

/// The case, with its resource in an entity whose tenant is [`OTHER_TENANT`].
fn in_ancestor_of_other_tenant(side: &Side, request_set: &RequestSet<'_>, case: &Value) -> Option<Value> {
    let (mut case, (_, kind)) = (case.clone(), request_set.target()?);
    let ancestor = ancestor_with_tenant(side, kind)?;
    let name = format!("{ancestor}::{}", quoted(OTHER_TENANT));
    let tenant = match side.declarations.tenant_attribute(ancestor) {
        TenantAttribute::Entity => json!({ "type": "Tenant", "id": OTHER_TENANT }),
        TenantAttribute::Text | TenantAttribute::Neither => OTHER_TENANT.into(),
    };
    let entities = case.get_mut("entities")?.as_array_mut()?;
    let is_of_kind = |entity: &&mut Value| {
        entity.get("uid").and_then(Value::as_str).is_some_and(|uid| uid.starts_with(&format!("{kind}::\"")))
    };
    for entity in entities.iter_mut().filter(is_of_kind) {
        entity.as_object_mut()?.insert("parents".into(), json!([name]));
    }
    entities.push(json!({ "uid": name, "attrs": { "tenant": tenant } }));
    Some(case)
}

fn written(part: &Part) -> String {
    match part {
        Part::Text(text) => format!("`{text}`"),
        Part::Parameter(name) | Part::Wildcard(name) => format!("{{{name}}}"),
    }
}

fn advice(request_set: &RequestSet<'_>, owner: Owner<'_>) -> String {
    match (owner, request_set.resource()) {
        (Owner::InPath(part), resource) => {
            let name = written(part);
            let fix = match resource {
                None => "give the route an action, a resource and a `tenant`".to_owned(),
                Some(resource) if resource.tenant.is_some() => "check the route's `tenant`".to_owned(),
                Some(_) => format!(
                    "add `tenant = {:?}` to the route, and test it in the permit",
                    name.trim_matches('`')
                ),
            };
            format!("{name} looks like a tenant, and a caller of another gets in\n{fix}; {IF_MEANT}")
        }
        _ => format!(
            "a caller reaches another tenant's resource; if that is meant, put @{CROSS_TENANT} above the permit"
        ),
    }
}

/// The tenant that the `owner` gives the resource of a case that has been replayed.
fn owners_tenant(
    owner: Owner<'_>,
    request_set: &RequestSet<'_>,
    case: &Value,
    found: &Found,
) -> Option<String> {
    match owner {
        Owner::Route => found.resource_tenant.clone(),
        Owner::Data => {
            found.resource_tenant.clone().or_else(|| tenant_in_data(case, found.resource.as_ref()?))
        }
        Owner::Itself => {
            Some(found.resource.as_ref()?.parse::<EntityUid>().ok()?.id().unescaped().to_owned())
        }
        Owner::Ancestor => Some(OTHER_TENANT.into()),
        Owner::InPath(Part::Text(tenant)) => Some(tenant.clone()),
        Owner::InPath(Part::Parameter(name) | Part::Wildcard(name)) => {
            let path = case.get("request")?.as_str()?.split([' ', '?']).nth(1)?;
            let (_, value) =
                unfill(&request_set.route()?.path, path)?.into_iter().find(|(own, _)| *own == name)?;
            Some(percent_decode_str(value).decode_utf8().ok()?.into_owned())
        }
    }
}

fn can_have_tenant(side: &Side, kind: &str) -> bool {
    side.declarations.tenant_attribute(kind) != TenantAttribute::Neither
        || side.declarations.ancestors(kind).contains("Tenant")
}

/// Whether data may give a tenant to a resource whose route names none.
fn has_tenant_in_data(side: &Side, request_set: &RequestSet<'_>, kind: &str) -> bool {
    let Side { own_types, members, routes, .. } = side;
    // Every type that Axess declares allows a tenant, so such a type counts only if a route or an entity gives it one.
    let is_fixed = request_set
        .resource()
        .is_some_and(|resource| resource.id.iter().all(|part| matches!(part, Part::Text(_))));
    let is_named_elsewhere = routes
        .iter()
        .filter_map(resource_of)
        .any(|resource| resource.entity_type == kind && resource.tenant.is_some());
    let is_stored_with_one = members.with_tenant().any(|((own, _), _)| own == kind);
    can_have_tenant(side, kind)
        && kind != "Workload"
        && (own_types.contains(kind) || is_stored_with_one || (is_named_elsewhere && !is_fixed))
}

/// The tenant that a case's entities give its resource, as an attribute or else as a parent.
fn tenant_in_data(case: &Value, resource: &str) -> Option<String> {
    let entity = case
        .get("entities")?
        .as_array()?
        .iter()
        .find(|entity| entity.get("uid").is_some_and(|uid| uid == resource))?;
    if let Some(attribute) = entity.pointer("/attrs/tenant") {
        return Some(attribute.get("id").unwrap_or(attribute).as_str()?.to_owned());
    }
    let parents =
        entity.get("parents")?.as_array()?.iter().filter_map(|parent| parent.as_str()?.parse().ok());
    let mut tenants = parents.filter(|parent: &EntityUid| parent.type_name().to_string() == "Tenant");
    Some(tenants.next()?.id().unescaped().to_owned())
}
