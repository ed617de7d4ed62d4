//! What a route asks of its callers, as the application writes it.

use std::{collections::BTreeMap, time::Duration};

use axess_core::token::TokenDemand;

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
    pub(super) kind: Kind,
    pub(super) tenant: Option<String>,
    pub(super) must_exist: Option<bool>,
    token: TokenDemand,
    pub(super) scopes: Option<Vec<String>>,
    pub(super) acr: Option<Vec<String>>,
    pub(super) max_auth_age: Option<Duration>,
    pub(crate) tool_scopes: BTreeMap<String, Vec<String>>,
    pub(super) skips_session_check: bool,
    pub(super) keeps_escapes: bool,
    pub(super) is_cross_tenant: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Public,
    Authenticated,
    CheckedInHandler,
    Mcp,
    Permit { action: String, resource: String },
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

    /// The handler asks the policies, with [`Authorizer::check`](crate::Authorizer::check) or [`filter`](crate::Authorizer::filter).
    ///
    /// Callers reach it as on an [`authenticated`](Self::authenticated) route. If it answers with success before either
    /// has run, the caller gets 500 and nothing of that answer. What the handler has already done stays done.
    pub fn checked_in_handler() -> Self {
        Self::of(Kind::CheckedInHandler)
    }

    /// The route is an MCP server's, and the policies decide each message. Give it the method `*`.
    ///
    /// A tool needs `CallTool` on `Tool::"<name>"`, a prompt `GetPrompt` on `Prompt::"<name>"`, and a resource `ReadResource` on
    /// `McpResource::"<uri>"`. Every authenticated caller may use the protocol's own messages and ask for lists, so
    /// [filter](crate::Access::tool) those. All other messages are denied.
    pub fn mcp() -> Self {
        Self::of(Kind::Mcp)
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

    /// The caller's token must have all of these scopes, or it gets 403 `insufficient_scope` with their list.
    ///
    /// That is judged before any resource is loaded. A further call adds more.
    pub fn scopes(mut self, scopes: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.scopes.get_or_insert_default().extend(scopes.into_iter().map(Into::into));
        self
    }

    /// The token's `acr`, which says how the person has signed in, must be one of these. Otherwise the caller gets 401
    /// `insufficient_user_authentication` with their list (RFC 9470). A further call accepts more.
    pub fn acr(mut self, values: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.acr.get_or_insert_default().extend(values.into_iter().map(Into::into));
        self
    }

    /// The token's `auth_time` must be no older than this, or the caller gets 401 `insufficient_user_authentication`.
    /// Of two calls, the shorter time counts.
    pub fn max_auth_age(self, age: Duration) -> Self {
        Self { max_auth_age: Some(self.max_auth_age.map_or(age, |earlier| earlier.min(age))), ..self }
    }

    /// On an [MCP route](Self::mcp), a call of this tool needs these [`scopes`](Self::scopes) beside the route's.
    pub fn tool_scopes(
        mut self,
        tool: impl Into<String>,
        scopes: impl IntoIterator<Item = impl Into<String>>,
    ) -> Self {
        self.tool_scopes.entry(tool.into()).or_default().extend(scopes.into_iter().map(Into::into));
        self
    }

    /// On an [MCP route](Self::mcp), lets a caller use a session that this process has not seen it open.
    /// The server must then check whose each session is.
    pub fn danger_unchecked_sessions(self) -> Self {
        Self { skips_session_check: true, ..self }
    }

    /// Says that callers are meant to use this route with any tenant in its path, so that `axess prove` skips it.
    ///
    /// It changes no decision.
    pub fn cross_tenant(self) -> Self {
        Self { is_cross_tenant: true, ..self }
    }

    pub(crate) fn is_mcp(&self) -> bool {
        self.kind == Kind::Mcp
    }

    /// What every caller must present. Only a token can have scopes or an `acr`.
    pub(crate) fn token_demand(&self) -> TokenDemand {
        let asks_claims = self.scopes.is_some() || self.acr.is_some() || self.max_auth_age.is_some();
        if asks_claims { self.token.max(TokenDemand::AnyToken) } else { self.token }
    }

    /// The same for a resource that is taken to exist.
    pub(crate) fn assuming_existence(self) -> Self {
        Self { must_exist: self.must_exist.map(|_| false), ..self }
    }

    /// The keys that say the same in a config file.
    #[cfg(feature = "toml")]
    pub(super) fn toml_keys(&self) -> Vec<(&'static str, toml::Value)> {
        // Only a config file can set `keeps_escapes`.
        let Self {
            kind,
            tenant,
            must_exist,
            token,
            scopes,
            acr,
            max_auth_age,
            tool_scopes,
            skips_session_check,
            keeps_escapes: _,
            is_cross_tenant,
        } = self.clone();
        let mut keys = match kind {
            Kind::Public => vec![("public", true.into())],
            Kind::Authenticated => vec![("authenticated", true.into())],
            Kind::CheckedInHandler => vec![("checked_in_handler", true.into())],
            Kind::Mcp => vec![("mcp", true.into())],
            Kind::Permit { action, resource } => {
                vec![("action", action.into()), ("resource", resource.into())]
            }
        };
        keys.extend(tenant.map(|tenant| ("tenant", tenant.into())));
        keys.extend(must_exist.map(|must_exist| ("must_exist", must_exist.into())));
        keys.extend(is_cross_tenant.then(|| ("cross_tenant", true.into())));
        keys.extend(scopes.map(|scopes| ("scopes", scopes.into())));
        keys.extend(acr.map(|acr| ("acr", acr.into())));
        keys.extend(
            max_auth_age.map(|age| ("max_auth_age", humantime::format_duration(age).to_string().into())),
        );
        keys.extend((!tool_scopes.is_empty()).then(|| ("tool_scopes", tool_scopes.into())));
        keys.extend(skips_session_check.then(|| ("danger_unchecked_sessions", true.into())));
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
            scopes: None,
            acr: None,
            max_auth_age: None,
            tool_scopes: BTreeMap::new(),
            skips_session_check: false,
            keeps_escapes: false,
            is_cross_tenant: false,
        }
    }
}

/// Says that the route's service splits a path before it decodes it, as axum does. Only `axess authz` needs to be told.
pub fn keeping_escapes(requirement: Requirement) -> Requirement {
    Requirement { keeps_escapes: true, ..requirement }
}
