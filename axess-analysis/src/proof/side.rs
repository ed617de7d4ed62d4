//! One config: what the solver needs to know of it, and its real layer to replay requests through.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::{Path, PathBuf},
    sync::OnceLock,
};

use axess::BoxError;
use axess_cedar::{
    inspect::CheckedInputs,
    mcp::Primitive,
    policy_set::ActionSummary,
    route::{DemandSummary, Part, ResourceSummary, RouteSummary},
};
use axess_core::{
    IdPattern,
    callers::{PossibleCallers, Source},
    protected_resource::locate_metadata,
};
use cedar_policy::{EntityUid, pst};
use serde_json::{Map, Value};

use super::{
    callers::Callers,
    credentials::{Conditions, Presented},
    formula::Pattern,
    members::{Members, by_uid, name_of},
    messages::{MCP_METHODS, NAME, primitive_of, routes_by_primitive},
    request_set::{OnRoute, RequestSet, Target, target_of},
    rules::{Known, Rule},
    schema::{Declarations, RequestSchema},
    verdict::Unknown,
};
use crate::{
    cases::Case,
    runner::{Found, Runner},
};

pub(super) struct Side {
    pub(super) config: PathBuf,
    runner: Runner,
    pub(super) policies: Vec<Policy>,
    pub(super) routes: Vec<RouteSummary>,
    /// Each MCP route, with its routes by primitive.
    mcp_routes: Vec<(RouteSummary, [RouteSummary; 3])>,
    pub(super) declarations: Declarations,
    /// The whole schema, in Cedar's syntax.
    pub(super) schema_text: String,
    /// The entity types that the user's schema declares.
    pub(super) own_types: BTreeSet<String>,
    /// The type of `context.user.entity`, if a policy reads that.
    pub(super) user_type: Option<String>,
    /// The static entities, in Cedar's JSON.
    pub(super) entities: BTreeMap<EntityUid, Value>,
    /// By name.
    actions: BTreeMap<String, ActionSummary>,
    /// The positions in `policies` of those whose scope names an action or a group. `None` is for every action.
    by_action: BTreeMap<Option<(String, String)>, Vec<usize>>,
    reads_path: bool,
    caller_forbids_read_path: bool,
    pub(super) members: Members,
    /// They are parsed for the first counterexample.
    conditions: OnceLock<Option<Conditions>>,
    possible: PossibleCallers,
    bans: Vec<IdPattern>,
}

pub(super) struct Policy {
    pub(super) name: String,
    /// Its file and line.
    pub(super) place: String,
    pub(super) tree: pst::Template,
    /// Whether it also applies on the routes that need only a caller.
    pub(super) is_about_caller: bool,
    pub(super) checked: CheckedInputs,
}

impl Side {
    pub(super) async fn load(config: &Path) -> Result<Self, BoxError> {
        Self::with_other_policies(config, Vec::new()).await
    }

    /// The config with the policies at these paths in place of its own.
    pub(super) async fn with_other_policies(config: &Path, paths: Vec<PathBuf>) -> Result<Self, BoxError> {
        let runner = Runner::with_other_policies(config, &paths)?;
        let (loaded, possible) = (runner.policies().await?, runner.callers().clone());
        if !paths.is_empty() && loaded.has_templates() {
            return Err(
                "--properties holds a template, which nothing links; write the entity in its slot".into()
            );
        }
        let known = possible.workloads.clone().map(|workloads| (workloads, possible));
        let (workloads, possible) = known.ok_or_else(|| {
            format!(
                "{}: a proof cannot ask the bundle endpoint for the domain's name; replace `discover_domain` with `domain`",
                config.display()
            )
        })?;
        if workloads.domains.is_empty() && workloads.registered.is_empty() && possible.issuers.is_empty() {
            return Err(format!(
                "{} admits no caller, so any proof would hold; add a [[trust]] table",
                config.display()
            )
            .into());
        }
        let mut trees = Vec::new();
        for placed in loaded.policies() {
            let tree = placed.policy.to_pst()?.body().clone();
            trees.push(Policy {
                name: AsRef::<str>::as_ref(placed.policy.id()).to_owned(),
                place: placed.place.clone(),
                tree,
                is_about_caller: placed.is_about_caller,
                checked: CheckedInputs::of(&placed.policy),
            });
        }
        let (entities, routes) = (by_uid(loaded.entities()?), loaded.routes());
        Ok(Self {
            config: config.to_owned(),
            runner,
            by_action: by_action(&trees),
            policies: trees,
            mcp_routes: routes
                .iter()
                .filter_map(|route| Some((route.clone(), routes_by_primitive(route)?)))
                .collect(),
            routes,
            declarations: Declarations::parse(loaded.schema())?,
            schema_text: loaded.schema().to_owned(),
            own_types: loaded.own_types().clone(),
            user_type: loaded.read_user_type(),
            conditions: OnceLock::new(),
            reads_path: loaded.reads_path(),
            caller_forbids_read_path: loaded.caller_forbids_read_path(),
            members: Members::of(&entities),
            entities,
            actions: loaded.actions().map(|action| (action.name.clone(), action)).collect(),
            possible,
            bans: workloads.bans,
        })
    }

    /// Finds once in which groups and entity types the two configs differ.
    pub(super) fn compare_with(&mut self, other: &Self) {
        self.members.compare_with(&other.members);
        self.declarations.compare_with(&other.declarations);
    }

    pub(super) fn settings(&self) -> &axess::internal::Settings {
        self.runner.settings()
    }

    /// The path at which anybody may get the protected resource's metadata, before any route is looked at.
    pub(super) fn metadata_path(&self) -> Option<String> {
        let (_, path) = locate_metadata(self.settings().protected_resource.as_ref()?).ok()?;
        Some(path)
    }

    pub(super) fn callers(&self) -> Callers<'_> {
        Callers { possible: &self.possible, bans: &self.bans }
    }

    /// The same requests by what their messages ask for, if their route is an MCP route.
    pub(super) fn split_by_message<'a>(&'a self, on: OnRoute<'a>) -> Vec<OnRoute<'a>> {
        if on.route.mcp.is_none() {
            return vec![on];
        }
        let methods = Vec::from_iter(MCP_METHODS.into_iter().filter(|method| on.methods.contains(method)));
        let mut params = on.params.clone();
        params.insert(NAME.into(), Pattern::wildcard());
        let asking =
            Primitive::ALL.into_iter().filter(|_| methods.contains(&"POST")).map(|primitive| OnRoute {
                route: self.route_for(on.route, Some(primitive)),
                methods: vec!["POST"],
                params: params.clone(),
            });
        let own = (!methods.is_empty()).then(|| OnRoute { methods: methods.clone(), ..on.clone() });
        own.into_iter().chain(asking).collect()
    }

    /// The route that takes this route's messages for a primitive. Any but an MCP route takes them itself.
    pub(super) fn route_for<'a>(
        &'a self,
        route: &'a RouteSummary,
        primitive: Option<Primitive>,
    ) -> &'a RouteSummary {
        let mut by_primitive =
            self.mcp_routes.iter().filter(|(own, _)| own == route).flat_map(|(_, routes)| routes);
        by_primitive.find(|own| primitive_of(own) == primitive).unwrap_or(route)
    }

    /// The actions and types that a handler may ask about: those that no route has, or all if a route is left to its handler.
    pub(super) fn handler_checks(&self) -> Vec<RequestSet<'_>> {
        let may_ask_all = self.routes.iter().any(|route| route.is_checked_in_handler);
        let routed: BTreeSet<_> = self.routes.iter().filter(|_| !may_ask_all).filter_map(target_of).collect();
        let mut request_sets = Vec::new();
        for action in self.actions.values() {
            for resource_type in &action.resource_types {
                if !routed.contains(&(action.name.as_str(), resource_type.as_str())) {
                    request_sets.push(RequestSet::Handler { action: &action.name, resource_type });
                }
            }
        }
        request_sets
    }

    /// Whether the layer decodes the route's parameters. It then refuses bytes that are not UTF-8, and `..` in a wildcard.
    pub(super) fn reads_parameters(&self, route: &RouteSummary) -> bool {
        let has_parameter = |parts: &Vec<Part>| parts.iter().any(|part| !matches!(part, Part::Text(_)));
        match &route.demand {
            DemandSummary::Public => false,
            DemandSummary::Authenticated => self.caller_forbids_read_path,
            DemandSummary::Permit(..) if route.mcp.is_some() => self.reads_path,
            DemandSummary::Permit(_, resource) => {
                self.reads_path || resource.tenant.iter().chain([&resource.id]).any(has_parameter)
            }
        }
    }

    /// Whether an entity of this type can be a user or in one, and a token's group can put that in a tenant.
    pub(super) fn may_get_tenant_from_token(&self, kind: &str) -> bool {
        let Some(user) = self.user_type.as_deref() else { return false };
        let is_in_tenant = |group: &&str| self.declarations.ancestors(group).contains("Tenant");
        (kind == user || self.declarations.ancestors(kind).contains(user))
            && self.declarations.ancestors(user).iter().any(is_in_tenant)
    }

    pub(super) fn can_ask(&self, (action, resource_type): Target<'_>) -> bool {
        self.action(action).is_some_and(|action| action.resource_types.contains(resource_type))
    }

    /// The rules for an action and a type of resource. Without a target, every caller is permitted that no `forbid` refuses.
    pub(super) fn rules(&self, target: Option<Target<'_>>) -> Result<Vec<Rule>, Unknown> {
        let rules = self.policies_for(target).filter_map(|policy| self.rule(policy, target).transpose());
        target.is_none().then(|| Ok(Rule::permit_all())).into_iter().chain(rules).collect()
    }

    pub(super) fn forbids(&self, target: Option<Target<'_>>) -> Result<Vec<Rule>, Unknown> {
        let forbids = self.policies_for(target).filter(|policy| policy.tree.effect == pst::Effect::Forbid);
        forbids.filter_map(|policy| self.rule(policy, target).transpose()).collect()
    }

    /// The policies whose scope allows the target's action, in order. Without a target, those about the caller.
    pub(super) fn policies_for(&self, target: Option<Target<'_>>) -> impl Iterator<Item = &Policy> {
        let action = target.and_then(|(action, _)| self.action(action));
        let uids = action.into_iter().flat_map(|action| action.groups.iter().chain([&action.uid]));
        let keys = uids.map(|uid| Some(name_of(uid))).chain([None]);
        let positions: BTreeSet<_> = keys.filter_map(|key| self.by_action.get(&key)).flatten().collect();
        let policies = positions.into_iter().filter_map(|position| self.policies.get(*position));
        let has_target = target.is_some();
        policies.filter(move |policy| has_target || policy.is_about_caller)
    }

    /// `None` means that the policy is for other targets.
    pub(super) fn rule(&self, policy: &Policy, target: Option<Target<'_>>) -> Result<Option<Rule>, Unknown> {
        let action = target.and_then(|(action, _)| self.action(action));
        if action.is_none() && !(target.is_none() && policy.is_about_caller) {
            return Ok(None);
        }
        let rule = self.known(target).rule(&policy.tree)?;
        Ok(rule.map(|rule| Rule { policy: Some(policy.name.as_str().into()), ..rule }))
    }

    /// What is written into the policies for this target.
    pub(super) fn known<'a>(&'a self, target: Option<Target<'a>>) -> Known<'a> {
        Known {
            action: target.and_then(|(action, _)| self.action(action)),
            resource_type: target.map_or("", |(_, resource_type)| resource_type),
            declarations: &self.declarations,
            members: Some(&self.members),
            accepts_tokens: self.possible.accepts_tokens(),
        }
    }

    pub(super) fn schema(&self, target: Option<Target<'_>>) -> RequestSchema {
        let action = target.and_then(|(action, _)| self.action(action));
        self.declarations.for_action(action.map(|action| &action.uid))
    }

    /// What the real layer makes of a request. `None` means that it is no valid test case.
    pub(super) async fn replay(&self, witness: &Value) -> Option<Found> {
        let mut case: Case = serde_json::from_value(self.case_for(witness)).ok()?;
        case.expect = "allow".into();
        if !case.faults().is_empty() {
            return None;
        }
        let found = self.runner.run(&case).await.ok()?;
        if found.caller.is_none() {
            return Some(found);
        }
        let presented =
            self.runner.observe(&case, |event, _| Presented::in_event(event)).await.ok()?.ok()??;
        let conditions = self.conditions.get_or_init(|| Conditions::of(self.callers())).as_ref()?;
        Some(conditions.refusal(&presented).cloned().map_or(found, Found::of_refused_caller))
    }

    /// The test case for this config: with the tenant that it gives, and without what its schema does not know.
    pub(super) fn case_for(&self, witness: &Value) -> Value {
        let mut case = witness.as_object().cloned().unwrap_or_default();
        let text = |key| witness.get(key).and_then(Value::as_str);
        let naming = text("caller").and_then(|caller| self.possible.naming_of(caller));
        if let (Some(Source::OneOf(tenants)), Some(stated)) =
            (naming.map(|naming| naming.tenant), text("tenant"))
            && !tenants.contains(stated)
        {
            case.extend(tenants.into_iter().next().map(|tenant| ("tenant".into(), tenant.into())));
        }
        // A stack with no token stage ignores a token beside a certificate. A token that names the caller must stay.
        if !self.possible.accepts_tokens() && text("via").is_none() {
            case.remove("token");
        }
        if let Some(Value::Object(context)) = case.get_mut("context") {
            context.retain(|name, _| self.actions.values().any(|action| action.own_context.contains(name)));
        }
        if let Some(Value::Array(entities)) = case.get_mut("entities") {
            entities.retain_mut(|entity| {
                entity.as_object_mut().and_then(|entity| self.fit_entity(entity)).is_some()
            });
        }
        Value::Object(case)
    }

    /// `None` means that the schema lacks the entity's type.
    fn fit_entity(&self, entity: &mut Map<String, Value>) -> Option<()> {
        let type_of = |name: &Value| Some(name.as_str()?.parse::<EntityUid>().ok()?.type_name().to_string());
        let kind = type_of(entity.get("uid")?)?;
        let declared = self.declarations.entity_type(&kind).as_object()?;
        if let Some(Value::Object(attributes)) = entity.get_mut("attrs") {
            attributes.retain(|name, _| self.declarations.attribute(&kind, name).is_some());
        }
        if let Some(Value::Array(parents)) = entity.get_mut("parents") {
            let possible = self.declarations.ancestors(&kind);
            parents.retain(|parent| type_of(parent).is_some_and(|kind| possible.contains(kind.as_str())));
        }
        entity.retain(|key, _| key != "tags" || declared.contains_key("tags"));
        Some(())
    }

    fn action(&self, name: &str) -> Option<&ActionSummary> {
        self.actions.get(name)
    }
}

/// A case without entities takes each resource to exist. It gets an empty list where that would hide a route's
/// `must_exist`: where one sets it, or two routes differ in it.
pub(super) fn with_provider_if_needed<'a>(
    resources: impl IntoIterator<Item = &'a ResourceSummary>,
    case: &Value,
) -> Value {
    let (mut case, stated) =
        (case.clone(), BTreeSet::from_iter(resources.into_iter().map(|resource| resource.must_exist)));
    if let (true, Value::Object(case)) = (stated.contains(&Some(true)) || stated.len() > 1, &mut case) {
        case.entry("entities").or_insert_with(|| Value::Array(Vec::new()));
    }
    case
}

fn by_action(policies: &[Policy]) -> BTreeMap<Option<(String, String)>, Vec<usize>> {
    let key = |uid: &pst::EntityUID| Some((uid.ty.to_string(), uid.eid.to_string()));
    let mut positions = BTreeMap::<_, Vec<_>>::new();
    for (position, policy) in policies.iter().enumerate() {
        let keys = match &policy.tree.action {
            pst::ActionConstraint::Any => vec![None],
            pst::ActionConstraint::Eq(action) => vec![key(action)],
            pst::ActionConstraint::In(groups) => groups.iter().map(key).collect(),
        };
        for key in keys {
            positions.entry(key).or_default().push(position);
        }
    }
    positions
}
