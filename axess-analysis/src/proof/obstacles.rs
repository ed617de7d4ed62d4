//! Where two configs give Cedar different inputs, so that the solver cannot compare their rules.

use std::collections::BTreeSet;

use axess_cedar::route::{Part, ResourceSummary, RouteSummary};
use cedar_policy::EntityUid;

use super::{
    direction::{Counterpart, Direction},
    formula::{any, equals, ghost, quoted},
    members::{is_workload, name_of},
    mentions::Mentions,
    overlap::marks_in,
    regions::{Region, regions},
    request_facts::RESOURCE_TENANT,
    request_set::{Params, RequestSet, fill_plain, resource_of, shares_segment},
    rules::Rule,
    schema::{is_required, members},
    side::Policy,
    verdict::Unknown,
};

impl Direction<'_> {
    /// Why the denying side's rules cannot be read as being about the allowing side's request.
    pub(super) fn obstacle(
        &self,
        request_set: &RequestSet<'_>,
        counterpart: &Counterpart<'_>,
        mentions: &Mentions,
    ) -> Option<&'static str> {
        let is_mcp = |route: Option<&RouteSummary>| route.is_some_and(|route| route.mcp.is_some());
        let reads_message = mentions.may_reach_resource() || mentions.reads_of_request("arguments");
        // An MCP route also refuses each request that is not of its protocol.
        if is_mcp(request_set.route()) != is_mcp(counterpart.route)
            && (is_mcp(counterpart.route) || reads_message)
        {
            return Some("only one config reads the route's MCP messages");
        }
        let pattern = |route: Option<&'_ RouteSummary>| route.map(|route| route.pattern.clone());
        let has_same_shape = |a: Option<&RouteSummary>, b: Option<&RouteSummary>| {
            a.zip(b).is_none_or(|(a, b)| {
                let wildcard_from_end =
                    |route: &RouteSummary| route.path.iter().rev().position(Part::is_wildcard);
                a.path.last().map(std::mem::discriminant) == b.path.last().map(std::mem::discriminant)
                    && wildcard_from_end(a) == wildcard_from_end(b)
            })
        };
        if pattern(request_set.route()) != pattern(counterpart.route)
            && (mentions.reads("params")
                || mentions.reads("route")
                || (mentions.reads("path") && !has_same_shape(request_set.route(), counterpart.route)))
        {
            return Some("the route has another pattern, and a policy reads it");
        }
        let reads_route = ["params", "route", "path"].into_iter().any(|name| mentions.reads_of_request(name));
        if request_set.route().is_none() && reads_route && self.moves_requests() {
            return Some("a request that leads to this check may have another route, and a policy reads it");
        }
        let has_shared_segment = |route: &RouteSummary| {
            (0..route.path.len()).any(|index| {
                route.path.get(index).and_then(Part::name).is_some() && shares_segment(&route.path, index)
            })
        };
        if pattern(request_set.route()) != pattern(counterpart.route)
            && request_set.route().into_iter().chain(counterpart.route).any(has_shared_segment)
        {
            return Some("another pattern may split a segment elsewhere");
        }
        let (allowing_resource, denying_resource) =
            (request_set.resource(), counterpart.route.and_then(resource_of));
        let checks_data = denying_resource
            .is_some_and(|resource| resource.tenant.is_some() || resource.must_exist == Some(true));
        let [allowing_params, denying_params] = &counterpart.samples;
        let name = |resource: &ResourceSummary, params| {
            (
                resource.entity_type.clone(),
                fill_plain(&resource.id, params),
                resource.tenant.as_ref().map(|tenant| fill_plain(tenant, params)),
            )
        };
        if allowing_resource.map(|resource| name(resource, allowing_params))
            != denying_resource.map(|resource| name(resource, denying_params))
            && (mentions.may_reach_resource() || checks_data)
        {
            return Some("the route names another resource or tenant");
        }
        let has_escape =
            request_set.route().into_iter().chain(counterpart.route).any(|route| route.pattern.contains('%'));
        if has_escape && mentions.reads("path") && pattern(request_set.route()) != pattern(counterpart.route)
        {
            return Some(
                "only one route has an escape in its fixed text, where policies see it as it is written",
            );
        }
        let reads_spelling =
            mentions.reads("path") || mentions.reads("params") || mentions.reads_resource || checks_data;
        if reads_spelling && self.has_more_spellings(request_set, counterpart) {
            return Some("only one route's wildcard must also be permitted in another spelling");
        }
        let strictness = |resource: Option<&ResourceSummary>| {
            resource.map(|resource| resource.must_exist.map_or(1, |is_set| 2 * u8::from(is_set)))
        };
        let may_be_missing = allowing_resource.is_some_and(|resource| resource.must_exist == Some(false));
        if (checks_data || may_be_missing) && strictness(denying_resource) > strictness(allowing_resource) {
            return Some("the route has another `must_exist`");
        }
        let reads_provided_data = mentions.reads_data || mentions.reads_user_entity();
        if reads_provided_data && request_set.target().is_some() != counterpart.target.is_some() {
            return Some("only one route has a resource, and so asks a provider");
        }
        if self.requires_more_context(request_set, counterpart) {
            return Some("only one config requires a member of the context");
        }
        if self.may_see_other_user(request_set, mentions) {
            return Some("a user has another entity, tenant or groups");
        }
        if self.may_dispute_more_users(request_set, counterpart, mentions) {
            return Some(
                "a policy reads a user's entity, which refuses a token whose user is of another issuer",
            );
        }
        // An entity with no data still differs from none, where a type requires an attribute.
        let has_required_attribute = |uid: &&EntityUid| {
            let declared = [self.allowing, self.denying]
                .map(|side| side.declarations.entity_type(&uid.type_name().to_string()));
            let mut attributes =
                declared.into_iter().filter_map(|own| own.pointer("/shape/attributes")).flat_map(members);
            !is_workload(uid) && attributes.any(|(_, own)| is_required(own))
        };
        let reads_changed_data = mentions.reads_data
            && (!self.changed.is_empty() || self.in_one_only.iter().any(has_required_attribute));
        let Some((_, denying_type)) = counterpart.target else {
            return reads_changed_data.then_some("the static entities differ");
        };
        let [allowing_ids, denying_ids] =
            [self.allowing, self.denying].map(|side| side.declarations.listed_ids(denying_type));
        let has_same_type =
            request_set.target().is_some_and(|(_, allowing_type)| allowing_type == denying_type);
        let lists_all_allowed = has_same_type
            && !allowing_ids.is_empty()
            && allowing_ids.iter().all(|id| denying_ids.contains(id));
        if !denying_ids.is_empty() && !lists_all_allowed {
            return Some("the resource's type lists other IDs");
        }
        let [allowing_attribute, denying_attribute] =
            [self.allowing, self.denying].map(|side| side.declarations.tenant_attribute(denying_type));
        if allowing_attribute != denying_attribute
            && mentions.may_reach_resource()
            && mentions.reads("tenant")
        {
            return Some("the resource's `tenant` is declared otherwise");
        }
        let can_hold_resource = self.denying.declarations.ancestors(denying_type);
        let affects_resource = |uid: &&EntityUid| {
            let kind = uid.type_name().to_string();
            // A caller's group, tenant or domain is in no tenant, so only an attribute could give it one.
            let is_callers = self.denying.declarations.ancestors("Workload").contains(kind.as_str());
            let mut holders = self.denying.declarations.ancestors(&kind).into_iter().chain([kind.as_str()]);
            let can_name_tenant = !is_callers
                || holders.any(|holder| self.denying.declarations.attribute(holder, "tenant").is_some());
            kind == denying_type || (can_hold_resource.contains(kind.as_str()) && can_name_tenant)
        };
        // A handler may name a tenant for its resource, or say that it must exist.
        let asks_data = checks_data
            || counterpart.route.is_none()
            || (mentions.reads_resource && mentions.reads("tenant"));
        let is_resource = |uid: &&EntityUid| uid.type_name().to_string() == denying_type;
        let reads_changes = reads_changed_data
            || (asks_data
                && (self.changed.iter().any(affects_resource) || self.in_one_only.iter().any(is_resource)));
        reads_changes.then_some("the static entities differ")
    }

    /// Why the two sides may disagree on what is in what, beyond the static members that are written into their rules.
    pub(super) fn membership_obstacle(
        &self,
        request_set: &RequestSet<'_>,
        counterpart: &Counterpart<'_>,
        [allowing, denying]: [&Mentions; 2],
    ) -> Option<&'static str> {
        if !denying.tests_membership {
            return None;
        }
        if self.may_see_other_user(request_set, allowing) {
            return Some("a user has another entity, tenant or groups");
        }
        // A credential, a token or a route gives these more parents, which their members are then in too.
        let is_placed = counterpart.route.is_none()
            || request_set.resource().is_some_and(|resource| resource.tenant.is_some());
        let placed = request_set.target().filter(|_| is_placed).map(|(_, kind)| kind);
        let users = [self.allowing, self.denying].into_iter().filter_map(|side| side.user_type.as_deref());
        let mut with_more_parents = users.chain(placed).chain(["Workload"]);
        let reads_other_members =
            allowing.reads_data && self.allowing.members.regroups_other_than_workloads();
        (reads_other_members || with_more_parents.any(|kind| self.changed_group_types.contains(kind)))
            .then_some("the static entities differ")
    }

    /// Whether some request takes a route with another pattern on the denying side.
    fn moves_requests(&self) -> bool {
        let is_moved = |region: &Region<'_>| {
            region.is_crossed
                || region.other_route.is_some_and(|other| other.pattern != region.on_route.route.pattern)
        };
        self.allowing.routes != self.denying.routes
            && regions(&self.allowing.routes, &self.denying.routes).iter().any(is_moved)
    }

    /// A token may say that its user came from another of the issuers. A policy that reads the entity then refuses it.
    fn may_dispute_more_users(
        &self,
        request_set: &RequestSet<'_>,
        counterpart: &Counterpart<'_>,
        mentions: &Mentions,
    ) -> bool {
        let [allowing_issuers, denying_issuers] = [self.allowing, self.denying].map(|side| {
            let with_users = side.callers().possible.issuers.iter().filter(|issuer| issuer.users.is_some());
            BTreeSet::from_iter(with_users.map(|issuer| &issuer.url))
        });
        if denying_issuers.len() < 2 || self.denying.user_type.is_none() {
            return false;
        }
        // Once one policy reads the entity, each does that could reach it by a membership.
        let may_reach_entity = mentions.tests_resource_membership || mentions.tests_data_membership;
        let reads_entity = |policy: &&Policy| {
            let mut paths = policy.checked.paths.iter();
            may_reach_entity
                || paths.any(|(path, _)| {
                    path.iter().zip(["context", "user", "entity"]).all(|(own, name)| own == name)
                })
        };
        let is_shared = |policy: &Policy| {
            allowing_issuers == denying_issuers
                && self.allowing.user_type.is_some()
                && self.allowing.entities == self.denying.entities
                && request_set.target() == counterpart.target
                && self.allowing.policies_for(request_set.target()).any(|own| own.tree == policy.tree)
        };
        !self.denying.policies_for(counterpart.target).filter(reads_entity).all(is_shared)
    }

    /// The policies must permit a wildcard both with and without a final slash, and with `/` for each `\`.
    fn has_more_spellings(&self, request_set: &RequestSet<'_>, counterpart: &Counterpart<'_>) -> bool {
        let [params, other_params] = &counterpart.samples;
        let wildcard = |route: Option<&RouteSummary>, params: &Params| {
            params.get(route?.path.iter().find(|part| part.is_wildcard())?.name()?).cloned()
        };
        let read = counterpart.route.filter(|route| self.denying.reads_parameters(route));
        let Some(value) = wildcard(read, other_params) else { return false };
        let own = wildcard(request_set.route(), params).unwrap_or_default();
        let is_spelt_alike = |mark| marks_in(&own).any(|own| own == mark);
        !marks_in(&value).all(is_spelt_alike)
            || (own.is_empty() && value.ends_with('/'))
            || value.contains('\\')
    }

    /// Without such a member, the denying side answers 500.
    fn requires_more_context(&self, request_set: &RequestSet<'_>, counterpart: &Counterpart<'_>) -> bool {
        let allowing = self.allowing.schema(request_set.target()).context;
        let denying = self.denying.schema(counterpart.target).context;
        let mut required =
            denying.get("attributes").into_iter().flat_map(members).filter(|(_, own)| is_required(own));
        required.any(|(name, _)| {
            !allowing.get("attributes").and_then(|all| all.get(name)).is_some_and(is_required)
        })
    }

    /// Whether the same token could give the denying side's rules another user than the solver gives both sides.
    fn may_see_other_user(&self, request_set: &RequestSet<'_>, mentions: &Mentions) -> bool {
        let [allowing, denying] = [self.allowing, self.denying].map(|side| &side.callers().possible.issuers);
        let is_renamed = allowing.iter().flat_map(|a| denying.iter().map(move |d| (a, d))).any(|(a, d)| {
            a.url == d.url
                && a.users.is_some()
                && (a.users != d.users || a.compares_tenants != d.compares_tenants)
        });
        // A token's groups are parents of the user's entity only in a policy set that reads it.
        let meets_entity =
            self.allowing.user_type.as_ref().or(self.denying.user_type.as_ref()).is_some_and(|user| {
                let may_be_in_user = |(_, kind): (&str, &str)| {
                    kind == user || self.denying.declarations.ancestors(kind).contains(user.as_str())
                };
                mentions.tests_data_membership
                    || (mentions.tests_resource_membership
                        && request_set.target().is_some_and(may_be_in_user))
            });
        let reads_names = mentions.reads("user") && (mentions.reads("entity") || mentions.reads("tenant"));
        (is_renamed && (reads_names || meets_entity))
            || (meets_entity && self.allowing.user_type != self.denying.user_type)
    }

    /// Steers the search to the entities and the listed IDs that differ.
    pub(super) fn hints_at_data(&self, request_set: &RequestSet<'_>) -> Result<Vec<Rule>, Unknown> {
        let resource_type = request_set.target().map_or("", |(_, resource_type)| resource_type);
        let [allowing_ids, denying_ids] =
            [self.allowing, self.denying].map(|side| side.declarations.listed_ids(resource_type));
        let mut tests: Vec<_> = allowing_ids
            .iter()
            .filter(|id| !denying_ids.contains(id))
            .map(|id| format!("resource == {resource_type}::{}", quoted(id)))
            .collect();
        for uid in BTreeSet::from_iter(self.changed.iter().chain(&self.in_one_only)) {
            // A request that names another tenant for a stored resource is refused.
            let tenants = self.allowing.members.tenants_of(&name_of(uid)).into_iter();
            let in_its_tenant = any(tenants.map(|tenant| equals(&ghost(RESOURCE_TENANT), tenant)));
            match uid.type_name().to_string() {
                kind if kind == resource_type => tests
                    .extend([format!("resource == {uid} && {in_its_tenant}"), format!("resource == {uid}")]),
                kind if kind == "Workload" => tests.push(format!("principal == {uid}")),
                _ => {}
            }
        }
        tests.iter().map(|test| Rule::permit(test)).collect()
    }
}
