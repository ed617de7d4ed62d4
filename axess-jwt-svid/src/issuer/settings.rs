//! The settings for one token issuer.

use std::{collections::BTreeSet, path::PathBuf, sync::Arc, time::Duration};

use axess_core::{IdPattern, TenantResolver, TrustDomain, repeats::Repeats, tenant::TenantMapping};

#[cfg(feature = "fetch")]
use super::remote::FetchSettings;
use super::{allow::AllowRule, presets::Preset};
use crate::claim_rules::ClaimRules;
#[cfg(feature = "fetch")]
use crate::introspection::Introspection;

/// An issuer of access tokens. A token with no certificate beside it names the workload `<issuer>#<subject>`.
///
/// Wherever a method takes a claim, that is its name, or a JSON pointer such as `/kubernetes.io/namespace`.
///
/// ```
/// use axess::token::TokenIssuer;
///
/// let own = TokenIssuer::new("https://login.example.com", "https://api.example.com")
///     .jwks_file("issuer-keys.json")
///     .tenant_claim("org_id")
///     .require_binding();
/// // Every repository on GitHub can get a token for any audience, so a rule must say whose is meant.
/// let ci = TokenIssuer::github_actions("https://api.example.com").allow([("repository_owner_id", "1234")]);
/// ```
#[derive(Clone)]
#[must_use]
pub struct TokenIssuer {
    pub(crate) url: String,
    pub(crate) rules: ClaimRules,
    pub(super) preset: Preset,
    pub(super) keys: KeyOrigin,
    #[cfg(feature = "fetch")]
    pub(super) fetch: FetchSettings,
    pub(super) requires_at_jwt: bool,
    pub(super) subject_claim: Option<String>,
    pub(super) speaks_for: Vec<TrustDomain>,
    pub(super) allow_rules: Vec<AllowRule>,
    pub(super) tenants: Option<TenantMapping>,
    pub(super) tenant_claim: Option<String>,
    pub(super) requires_same_tenant: bool,
    /// Every remembered token of this issuer shares it.
    pub(super) cross_tenant_workloads: Arc<Vec<IdPattern>>,
    pub(super) users_of: Option<String>,
    pub(super) user_claim: Option<String>,
    pub(crate) groups_claim: Option<String>,
    pub(super) attributes: Vec<(String, String)>,
    pub(super) neighbours: Neighbours,
    pub(super) repeats: Repeats,
}

/// What an issuer must know of the service's other sources of callers.
#[derive(Clone, Default)]
pub(crate) struct Neighbours {
    /// Whether there is no other issuer, and no trust domain.
    pub(crate) is_alone: bool,
    pub(crate) user_readings: Vec<UserReading>,
    /// The URLs of the issuers that have users of their own.
    pub(crate) logins: BTreeSet<String>,
}

/// What the service reads from the tokens of one issuer that names users.
#[derive(Clone)]
pub(crate) struct UserReading {
    pub(super) url: String,
    /// Otherwise a preset names its users.
    pub(super) has_user_claim: bool,
    pub(super) groups_claim: Option<String>,
    pub(super) tenant: Option<TenantSource>,
}

#[derive(Clone, PartialEq)]
pub(super) enum TenantSource {
    Claim(String),
    Fixed(String),
    Resolver,
}

/// How its tokens are verified.
#[derive(Clone)]
pub(super) enum KeyOrigin {
    Discovery,
    Given(Vec<u8>),
    File(PathBuf),
    #[cfg(feature = "fetch")]
    Url(String),
    #[cfg(feature = "fetch")]
    Introspection(Introspection),
}

impl TokenIssuer {
    /// The issuer whose `iss` is exactly `url`, for tokens whose `aud` includes `audience`. By
    /// default its keys are found by discovery, which needs the `fetch` feature.
    pub fn new(url: impl Into<String>, audience: impl Into<String>) -> Self {
        Self {
            url: url.into(),
            rules: ClaimRules::new(audience.into()),
            preset: Preset::None,
            keys: KeyOrigin::Discovery,
            #[cfg(feature = "fetch")]
            fetch: FetchSettings::default(),
            requires_at_jwt: false,
            subject_claim: None,
            speaks_for: Vec::new(),
            allow_rules: Vec::new(),
            tenants: None,
            tenant_claim: None,
            requires_same_tenant: false,
            cross_tenant_workloads: Arc::default(),
            users_of: None,
            user_claim: None,
            groups_claim: None,
            attributes: Vec::new(),
            neighbours: Neighbours::default(),
            repeats: Repeats::default(),
        }
    }

    /// Replaces a preset's `iss`, for an enterprise or sovereign instance. Discovery follows it.
    pub fn url(self, url: impl Into<String>) -> Self {
        Self { url: url.into(), ..self }
    }

    /// Adds another name of this service. Entra, for one, names an API by its URI or by its client ID.
    pub fn also_audience(mut self, audience: impl Into<String>) -> Self {
        self.rules.audiences.push(audience.into());
        self
    }

    /// Reads the audience from this claim, and not from `aud`. Cognito's access tokens have only `client_id`.
    ///
    /// Every service that accepts that client then accepts the same token, so have policies check a scope.
    pub fn audience_claim(mut self, claim: impl Into<String>) -> Self {
        self.rules.audience_claim = claim.into();
        self
    }

    /// Reads the subject from this claim, and not from `sub`. Cloudflare Access names a service in `common_name`.
    pub fn subject_claim(self, claim: impl Into<String>) -> Self {
        Self { subject_claim: Some(claim.into()), ..self }
    }

    /// Uses this JWKS.
    pub fn jwks(self, jwks: impl Into<Vec<u8>>) -> Self {
        self.verified_by(KeyOrigin::Given(jwks.into()))
    }

    /// Watches a JWKS file.
    pub fn jwks_file(self, path: impl Into<PathBuf>) -> Self {
        self.verified_by(KeyOrigin::File(path.into()))
    }

    /// Fetches the JWKS from here, without discovery.
    #[cfg(feature = "fetch")]
    pub fn jwks_url(self, url: impl Into<String>) -> Self {
        self.verified_by(KeyOrigin::Url(url.into()))
    }

    /// Asks the issuer about each token, in place of checking a signature. One issuer may do so,
    /// and it gets every token that names no other issuer and is no JWT-SVID.
    #[cfg(feature = "fetch")]
    pub fn introspection(self, introspection: Introspection) -> Self {
        self.verified_by(KeyOrigin::Introspection(introspection))
    }

    /// How to reach the issuer: under a private CA, or with our SVID. The default is the web PKI.
    #[cfg(feature = "fetch")]
    pub fn tls(mut self, tls: axess_trust::TlsClient) -> Self {
        self.fetch.tls = tls;
        self
    }

    /// Sends this file's token with each fetch of keys, as a Kubernetes API server wants. It is read each time.
    ///
    /// It goes only to the origin of the issuer's URL, or of [`jwks_url`](Self::jwks_url). Keys that
    /// discovery finds on another origin are fetched without it.
    #[cfg(feature = "fetch")]
    pub fn bearer_token_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.fetch.bearer_file = Some(path.into());
        self
    }

    /// How often the keys are fetched. Default 5 minutes. An unknown `kid` also causes a fetch, at most every 30 seconds.
    #[cfg(feature = "fetch")]
    pub fn refresh_interval(mut self, interval: Duration) -> Self {
        self.fetch.interval = interval;
        self
    }

    /// How long the last good keys serve after fetches start to fail; then callers get 503. Default 24 hours.
    #[cfg(feature = "fetch")]
    pub fn max_stale(mut self, max_stale: Duration) -> Self {
        self.fetch.max_stale = max_stale;
        self
    }

    /// The allowance for clock skew, up to 5 minutes. Default 5 seconds.
    pub fn leeway(mut self, leeway: Duration) -> Self {
        self.rules.leeway = leeway;
        self
    }

    /// Refuses a token that was issued longer ago than this, or has no `iat`.
    pub fn max_age(mut self, max_age: Duration) -> Self {
        self.rules.max_age = Some(max_age);
        self
    }

    /// Refuses a token that is bound neither to the caller's certificate nor, by [`Dpop`](crate::Dpop), to its key.
    pub fn require_binding(mut self) -> Self {
        self.rules.requires_binding = true;
        self
    }

    /// Refuses a JWT whose `typ` is not `at+jwt` (RFC 9068), such as an ID token with no mark of its kind.
    pub fn require_at_jwt(self) -> Self {
        Self { requires_at_jwt: true, ..self }
    }

    /// Accepts tokens with an ID token's claims, for an issuer such as Dex whose access tokens look the same.
    ///
    /// An ID token is meant for the client that logged the user in. Whoever has seen one can then call as that user.
    pub fn danger_accept_id_tokens(mut self) -> Self {
        self.rules.accepts_id_tokens = true;
        self
    }

    /// Lets the issuer's subjects be SPIFFE IDs of this trust domain, with its tenants and bans.
    pub fn speaks_for(mut self, domain: TrustDomain) -> Self {
        self.speaks_for.push(domain);
        self
    }

    /// Adds a rule for who may call: each of these claims must equal its value, or be a list that
    /// holds it. Once there are rules, a token that fits none gets 403.
    pub fn allow(mut self, claims: impl IntoIterator<Item = (impl Into<String>, impl Into<String>)>) -> Self {
        self.allow_rules
            .push(claims.into_iter().map(|(claim, value)| (claim.into(), value.into())).collect());
        self
    }

    /// Maps this issuer's workloads to tenants. Its token is then refused beside a certificate of another tenant.
    ///
    /// By default they are all in a tenant that is named by the issuer's URL. That is `default` only if the service
    /// has no other issuer and no trust domain.
    pub fn tenants(mut self, resolver: impl TenantResolver) -> Self {
        self.repeats.note_if(self.maps_tenants(), "its mapping to tenants");
        Self { tenants: Some(TenantMapping::new(resolver)), ..self }
    }

    /// Takes the tenant's ID from a claim, and so trusts the issuer to name our tenants. Its token is then
    /// refused beside a certificate of another tenant.
    pub fn tenant_claim(mut self, claim: impl Into<String>) -> Self {
        self.repeats.note_if(self.maps_tenants(), "its mapping to tenants");
        Self { tenant_claim: Some(claim.into()), ..self }
    }

    /// Refuses, as `identity_conflict`, a token beside a certificate of another tenant, even if the issuer maps no
    /// tenants. One that maps them always does this.
    pub fn require_same_tenant(self) -> Self {
        Self { requires_same_tenant: true, ..self }
    }

    /// Lets these workloads come with a token of any tenant. For that request, the principal is in the token's tenant
    /// and not in its own. The issuer must map tenants.
    pub fn cross_tenant_workload(mut self, pattern: IdPattern) -> Self {
        Arc::make_mut(&mut self.cross_tenant_workloads).push(pattern);
        self
    }

    /// Says that its users are those of the issuer with this URL, under the same IDs, as when it exchanges that
    /// issuer's tokens. A person is then one `context.user.entity` with either token.
    pub fn users_of(mut self, url: impl Into<String>) -> Self {
        self.repeats.set("`users_of`", &mut self.users_of, url.into());
        self
    }

    /// Takes the person behind the workload from a claim, usually `sub`. The workload is then the
    /// token's client. There is no person if the value is the client's ID or a SPIFFE ID, or if the
    /// issuer marks the token as a machine's, as Auth0 does with `gty`.
    pub fn user_claim(mut self, claim: impl Into<String>) -> Self {
        self.repeats.set("`user_claim`", &mut self.user_claim, claim.into());
        self
    }

    /// Takes that person's groups from a claim: a list, or one group as a string.
    pub fn groups_claim(mut self, claim: impl Into<String>) -> Self {
        self.repeats.set("`groups_claim`", &mut self.groups_claim, claim.into());
        self
    }

    /// Copies a claim, where present, into the attributes of a principal that the token names.
    pub fn attribute(mut self, name: impl Into<String>, claim: impl Into<String>) -> Self {
        let name = name.into();
        self.repeats.note_if(self.attributes.iter().any(|(known, _)| *known == name), "one `attribute`");
        self.attributes.push((name, claim.into()));
        self
    }

    /// Other keys only replace whom we trust, but the end of introspection would let revoked tokens pass.
    fn verified_by(mut self, keys: KeyOrigin) -> Self {
        self.repeats.note_if(self.introspects(), "the way to verify its tokens");
        Self { keys, ..self }
    }

    pub(crate) fn introspects(&self) -> bool {
        #[cfg(feature = "fetch")]
        return matches!(self.keys, KeyOrigin::Introspection(_));
        #[cfg(not(feature = "fetch"))]
        false
    }

    /// For the test kit, whose keys also take the place of introspection.
    pub(crate) fn replace_keys(&mut self, jwks: &str) {
        self.keys = KeyOrigin::Given(jwks.into());
    }

    pub(crate) fn beside(self, neighbours: Neighbours) -> Self {
        Self { neighbours, ..self }
    }

    pub(crate) fn user_reading(&self) -> Option<UserReading> {
        if !self.names_users() {
            return None;
        }
        let tenant = match (&self.tenant_claim, &self.tenants) {
            (Some(claim), _) => Some(TenantSource::Claim(claim.clone())),
            (None, Some(mapping)) => Some(
                mapping.fixed_id().map_or(TenantSource::Resolver, |id| TenantSource::Fixed(id.to_owned())),
            ),
            (None, None) => None,
        };
        Some(UserReading {
            url: self.url.clone(),
            has_user_claim: self.user_claim.is_some(),
            groups_claim: self.groups_claim.clone(),
            tenant,
        })
    }

    pub(super) fn maps_tenants(&self) -> bool {
        self.tenants.is_some() || self.tenant_claim.is_some()
    }

    /// Otherwise a policy could grant one tenant's workload the scopes and the user of another.
    pub(super) fn compares_tenants(&self) -> bool {
        self.requires_same_tenant || self.maps_tenants()
    }
}

axess_core::opaque_debug!(TokenIssuer);
