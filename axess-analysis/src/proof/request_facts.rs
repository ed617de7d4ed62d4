//! What holds of every request in one [`RequestSet`], in Cedar: its method, path, parameters and resource.

use axess_cedar::{mcp::Primitive, route::Part};
use serde_json::{Map, Value, json};

use super::{
    formula::{CALLER_ID, Pattern, all, any, equals, ghost, implies, not, param_ghost, quoted, same},
    mentions::Mentions,
    request_set::{METHODS, OTHER_METHOD, OnRoute, RequestSet, separator_patterns, unfill},
    route_demands::{self, meets},
    schema::{RequestSchema, TenantAttribute, is_required, members},
};

/// The ghosts that hold the resource's tenant, as text and as an entity.
pub(super) const RESOURCE_TENANT: &str = "resource tenant";
pub(super) const TENANT_ENTITY: &str = "resource tenant entity";
const PATH: &str = "context.request.path";

pub(super) struct RequestFacts<'a> {
    pub(super) request_set: &'a RequestSet<'a>,
    pub(super) schema: &'a RequestSchema,
    pub(super) mentions: &'a Mentions,
    /// Whether the resource has a tenant, which its route or else its data gives it.
    pub(super) has_tenant: bool,
    /// Whether it is in no other, as far as the rules can tell.
    pub(super) has_one_tenant: bool,
}

impl RequestFacts<'_> {
    /// A route that needs no permit has no resource, and any type serves.
    pub(super) fn resource_type(&self) -> &str {
        self.request_set.target().map_or("TrustDomain", |(_, resource_type)| resource_type)
    }

    /// Whether [`TENANT_ENTITY`] is the resource's attribute `tenant`.
    pub(super) fn has_tenant_entity(&self) -> bool {
        self.has_tenant
            && self.schema.declarations().tenant_attribute(self.resource_type()) == TenantAttribute::Entity
    }

    /// The names and types of all ghosts.
    pub(super) fn ghosts(&self) -> Map<String, Value> {
        let params =
            self.on_route().into_iter().flat_map(|on| on.params.keys()).map(|name| param_ghost(name));
        let texts = params
            .chain([CALLER_ID.into(), RESOURCE_TENANT.into()])
            .map(|name| (name, json!({ "type": "String" })));
        let of_token = route_demands::ghosts(|name| self.mentions.attributes.contains(name));
        texts
            .chain([(TENANT_ENTITY.into(), json!({ "type": "Entity", "name": "Tenant" }))])
            .chain(of_token)
            .collect()
    }

    pub(super) fn in_cedar(&self) -> String {
        let mut facts = vec![not(equals(PATH, "")), not(same(PATH, ghost(CALLER_ID)))];
        if let Some(on) = self.on_route() {
            facts.extend([self.method(on), self.params(on), self.resource_id()]);
            // What policies see as a gRPC method's route depends on how tonic is mounted.
            facts.extend((!on.route.is_grpc).then(|| equals("context.request.route", &on.route.pattern)));
            facts.push(meets(on.route));
        }
        facts.extend(self.has_tenant.then(|| self.resource_tenant()));
        facts.extend(self.user_entity().into_iter().chain(self.arguments()));
        facts.push(route_demands::facts(|name| self.mentions.attributes.contains(name), self.schema));
        all(facts)
    }

    /// Only the route's own decision on a tool's call has arguments.
    fn arguments(&self) -> Option<String> {
        self.schema
            .context
            .pointer("/attributes/request/attributes/arguments")
            .filter(|_| self.mentions.reads("arguments"))?;
        let is_call = self.request_set.primitive() == Some(Primitive::Tool);
        Some(same("(context.request has arguments)", is_call.to_string()))
    }

    /// A user's entity has the user's ID, unless an issuer and a `#` stand before that.
    fn user_entity(&self) -> Option<String> {
        let kind = self.schema.user_type().filter(|_| self.mentions.reads_user_entity())?;
        let tie = |id: &String| {
            implies(format!("context.user.entity == {kind}::{}", quoted(id)), equals("context.user.id", id))
        };
        Some(implies(
            "context has user",
            all(self.mentions.ids_of(kind).filter(|id| !id.contains('#')).map(tie)),
        ))
    }

    fn on_route(&self) -> Option<&OnRoute<'_>> {
        if let RequestSet::Route(on) = self.request_set { Some(on) } else { None }
    }

    fn method(&self, on: &OnRoute<'_>) -> String {
        let is = |method: &&str| equals("context.request.method", method);
        if !on.methods.contains(&OTHER_METHOD) {
            return any(on.methods.iter().map(is));
        }
        not(any(METHODS.iter().filter(|method| !on.methods.contains(method)).chain(&["HEAD"]).map(is)))
    }

    fn params(&self, on: &OnRoute<'_>) -> String {
        let mut facts = Vec::new();
        for (name, pattern) in &on.params {
            let value = ghost(&param_ghost(name));
            facts.push(not(equals(&value, "")));
            facts.extend((*pattern != Pattern::wildcard()).then(|| pattern.test(&value)));
        }
        let separators = self.request_set.resource().into_iter().flat_map(separator_patterns);
        facts.extend(separators.map(|(name, pattern)| not(pattern.test(&ghost(&param_ghost(name))))));
        if let [Part::Text(path)] = on.route.path.as_slice() {
            facts.push(equals(PATH, path));
        }
        let declared = self.schema.context.pointer("/attributes/request/attributes/params/attributes");
        for (name, declaration) in
            declared.into_iter().flat_map(members).filter(|_| self.mentions.reads("params"))
        {
            let has_it = format!("context.request.params has {}", quoted(name));
            if on.params.contains_key(name) {
                facts.push(all([
                    has_it,
                    same(format!("context.request.params[{}]", quoted(name)), ghost(&param_ghost(name))),
                ]));
            } else if !is_required(declaration) && !on.route.is_grpc {
                facts.push(not(has_it));
            }
        }
        all(facts)
    }

    fn resource_id(&self) -> String {
        let Some(resource) = self.request_set.resource() else { return "true".into() };
        let kind = &resource.entity_type;
        let fixed = match resource.id.as_slice() {
            [] => Some(""),
            [Part::Text(id)] => Some(id.as_str()),
            _ => None,
        };
        let named =
            self.mentions.ids_of(kind).map(String::as_str).chain(self.schema.declarations().listed_ids(kind));
        let tie = |id| same(format!("(resource == {kind}::{})", quoted(id)), fills_to(&resource.id, id));
        let mut facts: Vec<_> = named.chain(fixed).map(tie).collect();
        if let ("Workload", [Part::Parameter(name) | Part::Wildcard(name)]) =
            (kind.as_str(), resource.id.as_slice())
        {
            facts.push(same("(resource == principal)", same(ghost(&param_ghost(name)), ghost(CALLER_ID))));
        }
        if kind == "Tenant" {
            // No schema can put one tenant in another.
            let is_callers = same(ghost(RESOURCE_TENANT), "principal.tenant");
            facts.extend([self.tenant_as_text(), same("(principal in resource)", is_callers)]);
        }
        all(facts)
    }

    /// What the route says of the ghost that holds the resource's tenant.
    fn tenant_as_text(&self) -> String {
        let tenant = ghost(RESOURCE_TENANT);
        match self.request_set.tenant_template() {
            None => not(equals(&tenant, "")),
            Some([Part::Parameter(name) | Part::Wildcard(name)]) => same(&tenant, ghost(&param_ghost(name))),
            Some(template) => {
                let any_value = |part: &Part| {
                    if let Part::Text(text) = part { Pattern::text(text) } else { Pattern::wildcard() }
                };
                template.iter().map(any_value).collect::<Pattern>().test(&tenant)
            }
        }
    }

    fn resource_tenant(&self) -> String {
        let (tenant, entity) = (ghost(RESOURCE_TENANT), ghost(TENANT_ENTITY));
        let declarations = self.schema.declarations();
        let mut facts = vec![self.tenant_as_text()];
        let literal_and_test = |id: &String| (format!("Tenant::{}", quoted(id)), equals(&tenant, id));
        let named: Vec<_> = self.mentions.ids_of("Tenant").map(literal_and_test).collect();
        let attribute = declarations.tenant_attribute(self.resource_type());
        let has_attribute =
            if attribute == TenantAttribute::Neither { "false" } else { "resource has tenant" };
        // The engine gives a resource its route's tenant in both ways. Data may give it in either.
        let is_from_route = self.request_set.resource().is_some_and(|resource| resource.tenant.is_some());
        facts.extend(
            (is_from_route && attribute != TenantAttribute::Neither).then(|| has_attribute.to_owned()),
        );
        if declarations.ancestors(self.resource_type()).contains("Tenant") {
            let is_parent = if is_from_route { "true".into() } else { not(has_attribute) };
            for (literal, is_resources_tenant) in &named {
                let is_in = format!("resource in {literal}");
                facts.push(implies(all([is_resources_tenant.clone(), is_parent.clone()]), &is_in));
                // What is in the caller is in the caller's tenant too.
                let may_be_in_caller = declarations.ancestors(self.resource_type()).contains("Workload");
                let by_caller =
                    may_be_in_caller.then(|| format!("(resource in principal && principal in {literal})"));
                let is_own = any(by_caller.into_iter().chain([is_resources_tenant.clone()]));
                facts.extend(self.has_one_tenant.then(|| implies(&is_in, is_own)));
            }
        } else if attribute != TenantAttribute::Neither {
            facts.push(has_attribute.to_owned());
        }
        match attribute {
            TenantAttribute::Text => facts.push(implies(has_attribute, same("resource.tenant", &tenant))),
            TenantAttribute::Entity => {
                facts.push(implies(has_attribute, same("resource.tenant", &entity)));
                facts.push(same(format!("(principal in {entity})"), same("principal.tenant", &tenant)));
                facts.extend(
                    named.iter().map(|(literal, is_resources_tenant)| {
                        same(same(&entity, literal), is_resources_tenant)
                    }),
                );
            }
            TenantAttribute::Neither => {}
        }
        all(facts)
    }
}

/// The resource has this tenant exactly when the parameters fill the route's template to it.
pub(super) fn tie_tenant(template: &[Part], tenant: &str) -> String {
    same(equals(&ghost(RESOURCE_TENANT), tenant), fills_to(template, tenant))
}

/// Whether the parameters fill the template to `text`.
fn fills_to(template: &[Part], text: &str) -> String {
    match unfill(template, text) {
        Some(values) => {
            all(values.into_iter().map(|(name, value)| equals(&ghost(&param_ghost(name)), value)))
        }
        None => "false".into(),
    }
}
