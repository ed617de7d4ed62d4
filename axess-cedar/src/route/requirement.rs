//! What a route asks of its callers: as the application writes it, and parsed.

use std::sync::Arc;

use axess_core::{Rejection, decision::Target, token::TokenDemand};
use cedar_policy::EntityUid;

use super::{
    error::RouteError,
    params::Params,
    summary::{DemandSummary, ResourceSummary},
    template::Template,
};
use crate::action_name;

/// What a route asks of its callers.
///
/// The caller writes the URL, so a tenant in it is only a claim. Check it in a policy, and give the
/// resource's type a [provider](crate::Cedar::provider) if resources have owners in your data.
///
/// ```
/// use axess::cedar::Requirement;
///
/// let read = Requirement::new("ReadInvoice", r#"Invoice::"{id}""#).tenant("{tenant}");
/// let pay = Requirement::new("PayInvoice", r#"Invoice::"{id}""#).require_binding();
/// let health = Requirement::public();
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct Requirement {
    kind: Kind,
    tenant: Option<String>,
    must_exist: Option<bool>,
    pub(crate) token: TokenDemand,
    keeps_escapes: bool,
    is_cross_tenant: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Kind {
    Public,
    Authenticated,
    Permit { action: String, resource: String },
}

/// A parsed [`Requirement`].
pub(crate) struct RouteRule {
    pub(crate) demand: Demand,
    pub(crate) must_exist: Option<bool>,
    pub(crate) token: TokenDemand,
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
}

/// A target whose ID and tenant may hold the route's parameters.
pub(crate) struct TargetTemplate {
    /// The target with its ID and tenant cut off at their first parameter. Without any, it is the whole target.
    unfilled: Arc<Target>,
    id: Template,
    tenant: Option<Template>,
}

impl Requirement {
    /// A policy must permit `action` on `resource`, which is in Cedar's syntax. Its ID may hold
    /// the route's parameters, as in `Invoice::"{id}"`.
    ///
    /// The action is a bare name such as `Read`, or one in a namespace such as `Billing::Action::"Read"`.
    pub fn new(action: impl Into<String>, resource: impl Into<String>) -> Self {
        Self::of(Kind::Permit { action: action.into(), resource: resource.into() })
    }

    /// Anybody may call, with no credential. A bad credential is still refused.
    ///
    /// The layer of a whole stack leaves `Authorization` to the handler if it holds no token of a configured issuer.
    pub fn public() -> Self {
        Self::of(Kind::Public)
    }

    /// Every authenticated workload may call, with no `permit`. A `forbid` that reads neither the action nor the
    /// resource still applies.
    pub fn authenticated() -> Self {
        Self::of(Kind::Authenticated)
    }

    /// The resource's tenant, usually a parameter such as `{tenant}`.
    pub fn tenant(self, tenant: impl Into<String>) -> Self {
        Self { tenant: Some(tenant.into()), ..self }
    }

    /// Says whether the resource must exist, in a [provider](crate::Cedar::provider) or the static entities.
    ///
    /// With `true` the request is denied unless they have the resource, and put it in the route's
    /// tenant. With `false` a missing resource is taken to be in the route's tenant, as one that is
    /// being created will be.
    ///
    /// By default it must exist if its type has a provider.
    pub fn must_exist(self, must_exist: bool) -> Self {
        Self { must_exist: Some(must_exist), ..self }
    }

    /// The caller must present a token, or gets 401 `token_required`. A certificate alone will not do.
    pub fn require_token(self) -> Self {
        Self { token: self.token.max(TokenDemand::AnyToken), ..self }
    }

    /// The caller must also present a bound token, or gets 401 `binding_required`.
    pub fn require_binding(self) -> Self {
        Self { token: TokenDemand::BoundToken, ..self }
    }

    /// Says that callers are meant to use this route with any tenant in its path, so that `axess prove` skips it.
    ///
    /// It changes no decision.
    pub fn cross_tenant(self) -> Self {
        Self { is_cross_tenant: true, ..self }
    }

    /// The same for a resource that is taken to exist.
    pub(crate) fn assuming_existence(self) -> Self {
        Self { must_exist: self.must_exist.map(|_| false), ..self }
    }

    /// The keys that say the same in a config file.
    #[cfg(feature = "toml")]
    pub(super) fn toml_keys(&self) -> Vec<(&'static str, toml::Value)> {
        // Only a config file can set `keeps_escapes`.
        let Self { kind, tenant, must_exist, token, keeps_escapes: _, is_cross_tenant } = self.clone();
        let mut keys = match kind {
            Kind::Public => vec![("public", true.into())],
            Kind::Authenticated => vec![("authenticated", true.into())],
            Kind::Permit { action, resource } => {
                vec![("action", action.into()), ("resource", resource.into())]
            }
        };
        keys.extend(tenant.map(|tenant| ("tenant", tenant.into())));
        keys.extend(must_exist.map(|must_exist| ("must_exist", must_exist.into())));
        keys.extend(is_cross_tenant.then(|| ("cross_tenant", true.into())));
        match token {
            TokenDemand::Nothing => {}
            TokenDemand::AnyToken => keys.push(("require_token", true.into())),
            TokenDemand::BoundToken => keys.push(("require_binding", true.into())),
        }
        keys
    }

    fn of(kind: Kind) -> Self {
        Self {
            kind,
            tenant: None,
            must_exist: None,
            token: TokenDemand::Nothing,
            keeps_escapes: false,
            is_cross_tenant: false,
        }
    }
}

/// Says that the route's service splits a path before it decodes it, as axum does. Only `axess authz` needs to be told.
pub fn keeping_escapes(requirement: Requirement) -> Requirement {
    Requirement { keeps_escapes: true, ..requirement }
}

impl RouteRule {
    pub(crate) fn compile(requirement: &Requirement) -> Result<Self, RouteError> {
        let Requirement { kind, tenant, must_exist, token, keeps_escapes, is_cross_tenant } = requirement;
        let demand = match kind {
            Kind::Public if *token == TokenDemand::BoundToken => return Err(RouteError::PublicWithBinding),
            Kind::Public if *token == TokenDemand::AnyToken => return Err(RouteError::PublicWithToken),
            Kind::Public | Kind::Authenticated if tenant.is_some() => {
                return Err(RouteError::TenantWithoutResource);
            }
            Kind::Public | Kind::Authenticated if must_exist.is_some() => {
                return Err(RouteError::MustExistWithoutResource);
            }
            Kind::Public => Demand::Nothing,
            Kind::Authenticated => Demand::Caller,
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
            token: *token,
            keeps_escapes: *keeps_escapes,
            is_cross_tenant: *is_cross_tenant,
        })
    }

    /// Its action and resource type, and whether it names a tenant.
    pub(crate) fn target(&self) -> Option<&Target> {
        match &self.demand {
            Demand::Permit(template) => Some(&template.unfilled),
            Demand::Nothing | Demand::Caller => None,
        }
    }

    pub(super) fn summary(&self) -> DemandSummary {
        let TargetTemplate { unfilled, id, tenant } = match &self.demand {
            Demand::Nothing => return DemandSummary::Public,
            Demand::Caller => return DemandSummary::Authenticated,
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
            Demand::Nothing | Demand::Caller => Vec::new(),
        }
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
