//! What a route asks of its callers, parsed.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use axess_core::{
    Rejection,
    claim_demand::{ClaimDemand, is_word},
    decision::Target,
    token::TokenDemand,
};
use cedar_policy::EntityUid;

use super::{
    error::RouteError,
    params::Params,
    requirement::{Kind, Requirement},
    summary::{DemandSummary, McpSummary, ResourceSummary},
    template::Template,
};
use crate::{action_name, primitive::Primitive};

/// A parsed [`Requirement`].
pub(crate) struct RouteRule {
    pub(crate) demand: Demand,
    pub(crate) must_exist: Option<bool>,
    pub(crate) token: TokenDemand,
    pub(crate) claims: Option<Arc<ClaimDemand>>,
    pub(crate) is_checked_in_handler: bool,
    pub(super) keeps_escapes: bool,
    pub(super) is_cross_tenant: bool,
}

pub(crate) enum Demand {
    /// The route is public.
    Nothing,
    /// Any authenticated caller will do.
    Caller,
    /// A policy must permit this target.
    Permit(TargetTemplate),
    /// Each MCP message says what must be permitted.
    Message(Arc<MessageRule>),
}

/// All that an MCP route asks, for the stage to keep while it waits for the body.
pub(crate) struct MessageRule {
    pub(crate) token: TokenDemand,
    pub(crate) claims: Option<Arc<ClaimDemand>>,
    /// For each tool with scopes of its own, the route's demand with those added.
    pub(crate) claims_by_tool: BTreeMap<String, Arc<ClaimDemand>>,
    pub(crate) checks_sessions: bool,
    /// The action and the type of each primitive, which the schema must have.
    targets: [Target; 3],
}

/// A target whose ID and tenant may hold the route's parameters.
pub(crate) struct TargetTemplate {
    /// The target with its ID and tenant cut off at their first parameter. Without any, it is the whole target.
    unfilled: Arc<Target>,
    id: Template,
    tenant: Option<Template>,
}

impl RouteRule {
    pub(crate) fn compile(requirement: &Requirement) -> Result<Self, RouteError> {
        let Requirement { kind, tenant, must_exist, keeps_escapes, is_cross_tenant, .. } = requirement;
        let (token, claims) = (requirement.token_demand(), claim_demand(requirement)?.map(Arc::new));
        let demand = match kind {
            Kind::Public if token == TokenDemand::BoundToken => return Err(RouteError::PublicWithBinding),
            Kind::Public if token == TokenDemand::AnyToken => return Err(RouteError::PublicWithToken),
            Kind::Mcp if tenant.is_some() => return Err(RouteError::TenantOfMcp),
            Kind::Public | Kind::Authenticated | Kind::CheckedInHandler if tenant.is_some() => {
                return Err(RouteError::TenantWithoutResource);
            }
            Kind::Public | Kind::Authenticated | Kind::CheckedInHandler | Kind::Mcp
                if must_exist.is_some() =>
            {
                return Err(RouteError::MustExistWithoutResource);
            }
            Kind::Mcp => Demand::Message(MessageRule::compile(requirement, claims.clone())?.into()),
            _ if !requirement.tool_scopes.is_empty() => return Err(RouteError::OnlyForMcp("tool_scopes")),
            _ if requirement.skips_session_check => {
                return Err(RouteError::OnlyForMcp("danger_unchecked_sessions"));
            }
            Kind::Public => Demand::Nothing,
            Kind::Authenticated | Kind::CheckedInHandler => Demand::Caller,
            Kind::Permit { action, .. }
                if action.is_empty() || (action.contains("::\"") && action_name::parse(action).is_none()) =>
            {
                return Err(RouteError::BadAction(action.clone()));
            }
            Kind::Permit { action, resource } => {
                let uid: EntityUid =
                    resource.trim().parse().map_err(|_| RouteError::BadResource(resource.clone()))?;
                let (id, tenant) = (
                    Template::parse(uid.id().unescaped())?,
                    tenant.as_deref().map(Template::parse).transpose()?,
                );
                let unfilled = Arc::new(Target {
                    action: action_name::normalize(action.clone()).into(),
                    resource_type: uid.type_name().to_string().into(),
                    resource_id: id.prefix(),
                    tenant: tenant.as_ref().map(Template::prefix),
                });
                Demand::Permit(TargetTemplate { unfilled, id, tenant })
            }
        };
        Ok(Self {
            demand,
            must_exist: *must_exist,
            token,
            claims,
            is_checked_in_handler: *kind == Kind::CheckedInHandler,
            keeps_escapes: *keeps_escapes,
            is_cross_tenant: *is_cross_tenant,
        })
    }

    /// Each action and resource type that it asks about, and whether it names a tenant.
    pub(crate) fn targets(&self) -> &[Target] {
        match &self.demand {
            Demand::Permit(template) => std::slice::from_ref(&template.unfilled),
            Demand::Message(rule) => &rule.targets,
            Demand::Nothing | Demand::Caller => &[],
        }
    }

    /// Whether its resource is the same for every request.
    pub(crate) fn has_fixed_resource(&self) -> bool {
        matches!(&self.demand, Demand::Permit(template) if template.fixed().is_some())
    }

    pub(crate) fn is_mcp(&self) -> bool {
        matches!(self.demand, Demand::Message(_))
    }

    pub(super) fn mcp_summary(&self) -> Option<McpSummary> {
        let Demand::Message(rule) = &self.demand else { return None };
        let tool_scopes =
            rule.claims_by_tool.iter().map(|(tool, claims)| (tool.clone(), claims.scopes.clone()));
        Some(McpSummary { tool_scopes: tool_scopes.collect(), checks_sessions: rule.checks_sessions })
    }

    pub(super) fn summary(&self) -> DemandSummary {
        let TargetTemplate { unfilled, id, tenant } = match &self.demand {
            Demand::Nothing => return DemandSummary::Public,
            Demand::Caller | Demand::Message(_) => return DemandSummary::Authenticated,
            Demand::Permit(template) => template,
        };
        let resource = ResourceSummary {
            entity_type: unfilled.resource_type.to_string(),
            id: id.parts(),
            tenant: tenant.as_ref().map(Template::parts),
            must_exist: self.must_exist,
        };
        DemandSummary::Permit(unfilled.action.to_string(), resource)
    }

    pub(crate) fn parameters(&self) -> Vec<&str> {
        match &self.demand {
            Demand::Permit(template) => template.parameters().collect(),
            Demand::Nothing | Demand::Caller | Demand::Message(_) => Vec::new(),
        }
    }
}

impl MessageRule {
    fn compile(requirement: &Requirement, claims: Option<Arc<ClaimDemand>>) -> Result<Self, RouteError> {
        let (of_route, mut claims_by_tool) =
            (claims.as_deref().cloned().unwrap_or_default(), BTreeMap::new());
        for (tool, own) in &requirement.tool_scopes {
            if tool.is_empty() || tool.trim() != tool || tool.contains('*') {
                return Err(RouteError::NotATool(tool.clone()));
            }
            let scopes =
                words("tool_scopes", &[of_route.scopes.clone(), words("tool_scopes", own)?].concat())?;
            claims_by_tool.insert(tool.clone(), Arc::new(ClaimDemand { scopes, ..of_route.clone() }));
        }
        Ok(Self {
            token: requirement.token_demand(),
            claims,
            claims_by_tool,
            checks_sessions: !requirement.skips_session_check,
            targets: Primitive::ALL.map(|primitive| primitive.target("")),
        })
    }
}

impl TargetTemplate {
    /// The target, if it is the same for every request on the route.
    pub(crate) fn fixed(&self) -> Option<&Arc<Target>> {
        self.parameters().next().is_none().then_some(&self.unfilled)
    }

    pub(crate) fn fill(&self, params: &Params) -> Result<Arc<Target>, Rejection> {
        let target = Target {
            action: self.unfilled.action.clone(),
            resource_type: self.unfilled.resource_type.clone(),
            resource_id: self.id.fill(|name| params.get(name))?,
            tenant: self.tenant.as_ref().map(|tenant| tenant.fill(|name| params.get(name))).transpose()?,
        };
        Ok(Arc::new(target))
    }

    fn parameters(&self) -> impl Iterator<Item = &str> {
        self.id.parameters().chain(self.tenant.iter().flat_map(Template::parameters))
    }
}

/// `None` means that the route asks nothing of a token's claims.
fn claim_demand(requirement: &Requirement) -> Result<Option<ClaimDemand>, RouteError> {
    let Requirement { scopes, acr, max_auth_age, .. } = requirement;
    if max_auth_age.is_some_and(|age| age < Duration::from_secs(1)) {
        return Err(RouteError::NoAuthAge);
    }
    let demand = ClaimDemand {
        scopes: scopes.as_deref().map(|scopes| words("scopes", scopes)).transpose()?.unwrap_or_default(),
        acr: acr.as_deref().map(|acr| words("acr", acr)).transpose()?.unwrap_or_default(),
        // A challenge and a token both count in whole seconds.
        max_auth_age: max_auth_age.map(|age| Duration::from_secs(age.as_secs())),
    };
    Ok((demand != ClaimDemand::default()).then_some(demand))
}

/// The values of the setting `key`, each once and in their order.
fn words(key: &'static str, written: &[String]) -> Result<Vec<String>, RouteError> {
    let mut words = Vec::new();
    for word in written {
        if !is_word(word) {
            return Err(RouteError::NotAWord(key, word.clone()));
        }
        if !words.contains(word) {
            words.push(word.clone());
        }
    }
    if words.is_empty() { Err(RouteError::EmptyList(key)) } else { Ok(words) }
}
