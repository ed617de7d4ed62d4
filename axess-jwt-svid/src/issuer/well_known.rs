//! The well-known issuers: their URLs, and the `allow` rules that each needs.
//!
//! Anybody can get a token for our audience from Google, GitHub, Entra and other [`hosted`] issuers. A valid
//! signature therefore proves nothing by itself, and each rule must name a claim that says whose workload is calling.

use axess_core::{
    Rejection,
    callers::{Binding, IssuerProfile, issuer_domain},
    quoting::quote,
    tenant::DEFAULT_TENANT,
};

use super::{
    allow::AllowRule,
    hosted::{self, GITHUB_HOST, GITHUB_OWNER_CLAIMS, GOOGLE_HOST, GOOGLE_OWNER_CLAIMS},
    presets::{Preset, has_verified_email},
    settings::{TokenIssuer, UserReading},
};
use crate::{
    claims::{Claims, invalid},
    spiffe_subject::looks_like_spiffe,
};

/// The `iss` of Google.
pub const GOOGLE: &str = "https://accounts.google.com";
/// The `iss` of GitHub Actions.
pub const GITHUB: &str = "https://token.actions.githubusercontent.com";
const ENTRA_V1: &str = "https://sts.windows.net/";
const ENTRA_LOGIN: &str = "https://login.microsoftonline.com/";
/// Stands for the tenant in the URL of an issuer that accepts every Entra tenant.
const ANY_TENANT: &str = "{tenantid}";

/// The keys in a GitHub `sub` that name the calling repository or its owner.
const GITHUB_OWNER_KEYS: &[&str] =
    &["repo", "repository", "repository_id", "repository_owner", "repository_owner_id", "workflow_ref"];

/// A set-up that would let strangers in, or keep everybody out.
#[derive(Debug, PartialEq, thiserror::Error)]
pub(super) enum IssuerError {
    /// A workload's ID is `<issuer>#<subject>`, and must not be able to pass for another's.
    #[error("its URL must not be empty, start with spiffe: or hold a `#`")]
    BadUrl,
    #[error("anybody can get a token from it; use its preset, with an `allow` rule")]
    SharedIssuerWithoutPreset,
    #[error("it differs from the real issuer's URL, which the preset has by default")]
    MisspelledUrl,
    #[error(
        "Google's `sub` is the account's numeric unique ID, not its e-mail; use that ID, or a rule on `email`"
    )]
    EmailAsGoogleSubject,
    #[error("the Entra tenant must be its GUID, or `organizations`")]
    BadEntraTenant,
    #[error("an `allow` rule is empty, so it would fit every token")]
    EmptyRule,
    #[error("subject_claim is empty; set it to a claim such as common_name")]
    EmptySubjectClaim,
    #[error("a preset names its workloads itself; remove subject_claim")]
    SubjectClaimOnPreset,
    #[error(
        "others can get its tokens for our audience, so it needs `allow` rules that each name one of {0:?}; add `allow = [{{ sub = \"…\" }}]`, or the like"
    )]
    RuleWithoutOwner(&'static [&'static str]),
    #[error(
        "anybody's repository can have the sub {0:?}; add repository_owner_id or repository_id to that `allow` rule"
    )]
    GitHubSubjectWithoutOwner(String),
    #[error("cross_tenant_workloads needs the token's tenant; add tenant_claim or tenant")]
    CrossTenantWithoutTenants,
    #[error("users_of has no effect without user_claim")]
    UsersOfWithoutUsers,
    #[error("users_of must be the URL of another issuer that has users of its own, and {0:?} is none")]
    UsersOfUnknownIssuer(String),
    #[error("users_of cannot join the users of every Entra tenant; list each tenant as an issuer")]
    UsersOfEveryTenant,
    #[error("it maps tenants and {0:?} does not, so a user's groups would have two names; map them on both")]
    UsersOfWithoutTenants(String),
}

impl TokenIssuer {
    /// Google service accounts' ID tokens. The workload is the numeric `sub`, never the e-mail.
    /// Anybody can get one for any audience, so it needs an [`allow`](Self::allow) rule.
    pub fn google(audience: impl Into<String>) -> Self {
        Self { preset: Preset::Google, ..Self::new(GOOGLE, audience) }
    }

    /// Microsoft Entra's v1 access tokens, from the tenant with this GUID, or from any if it is
    /// `organizations`. It needs an [`allow`](Self::allow) rule.
    pub fn entra_v1(tenant: &str, audience: impl Into<String>) -> Self {
        Self {
            preset: Preset::Entra,
            ..Self::new(format!("{ENTRA_V1}{}/", tenant_segment(tenant)), audience)
        }
    }

    /// Like [`entra_v1`](Self::entra_v1), for an API whose `requestedAccessTokenVersion` is 2.
    pub fn entra_v2(tenant: &str, audience: impl Into<String>) -> Self {
        Self {
            preset: Preset::Entra,
            ..Self::new(format!("{ENTRA_LOGIN}{}/v2.0", tenant_segment(tenant)), audience)
        }
    }

    /// The projected service account tokens of the Kubernetes cluster with this issuer URL.
    pub fn kubernetes(url: impl Into<String>, audience: impl Into<String>) -> Self {
        Self { preset: Preset::Kubernetes, ..Self::new(url, audience) }
    }

    /// GitHub Actions' ID tokens. Every repository shares the issuer, so it needs an [`allow`](Self::allow) rule.
    pub fn github_actions(audience: impl Into<String>) -> Self {
        Self { preset: Preset::GitHub, ..Self::new(GITHUB, audience) }
    }

    /// Whether a token with this `iss` claims to be this issuer's.
    pub(crate) fn has_iss(&self, iss: &str) -> bool {
        if self.preset == Preset::Entra
            && let Some((before, after)) = self.url.split_once(ANY_TENANT)
        {
            let tenant = iss.strip_prefix(before).and_then(|rest| rest.strip_suffix(after));
            return tenant.is_some_and(is_guid);
        }
        iss == self.url || (self.url == GOOGLE && iss == GOOGLE_HOST)
    }

    /// The `iss` of verified claims, in its one spelling. For Entra it holds the token's own tenant.
    pub(super) fn canonical_iss(&self, claims: &Claims) -> Result<String, Rejection> {
        if self.preset != Preset::Entra {
            return Ok(self.url.clone());
        }
        // `allow` rules go by `tid`, and the workload's name by `iss`. They must be about one tenant.
        let (tid, iss) = (claims.required("tid")?, claims.required("iss")?);
        if !is_guid(tid) || !iss.split('/').any(|segment| segment == tid) {
            return Err(invalid(format!("its `tid` {} is not the tenant in its issuer", quote(tid))));
        }
        Ok(iss.to_owned())
    }

    /// The tenant of its subjects where no mapping names one. Each Entra tenant has its own `iss`, and so counts as an issuer.
    pub(super) fn unmapped_tenant(&self, iss: &str) -> String {
        if self.neighbours.is_alone && !self.is_for_every_entra_tenant() {
            DEFAULT_TENANT.to_owned()
        } else {
            issuer_domain(iss)
        }
    }

    /// Whether an OAuth client can get its tokens. A platform hands them to its workloads in a way of its own.
    pub(crate) fn is_authorization_server(&self) -> bool {
        match self.preset {
            Preset::None => true,
            Preset::Entra => !self.is_for_every_entra_tenant(),
            Preset::Google | Preset::Kubernetes | Preset::GitHub => false,
        }
    }

    /// What policies can see of its tokens.
    pub(crate) fn profile(&self) -> IssuerProfile {
        let is_entra = self.preset == Preset::Entra;
        let url = if is_entra {
            self.url.split(ANY_TENANT).map(str::to_owned).collect()
        } else {
            vec![self.url.clone()]
        };
        let fixed_tenant = self.tenants.as_ref().and_then(|tenants| tenants.fixed_id()).map(str::to_owned);
        let has_one_tenant = !self.maps_tenants() && !self.is_for_every_entra_tenant();
        IssuerProfile {
            url,
            speaks_for: self.speaks_for.clone(),
            tenant: fixed_tenant.or_else(|| has_one_tenant.then(|| self.unmapped_tenant(&self.url))),
            compares_tenants: self.compares_tenants(),
            binding: Binding::required_if(self.rules.requires_binding),
            is_user_the_subject: self.user_claim.as_deref()
                == Some(self.subject_claim.as_deref().unwrap_or("sub")),
            is_named_by_subject: self.preset == Preset::None && self.user_claim.is_none(),
            may_be_delegated: self.preset == Preset::None,
            tenant_claim: self.tenant_claim.clone(),
            cross_tenant_workloads: self.cross_tenant_workloads.to_vec(),
            users: self.names_users().then(|| self.user_namespace()),
            names_groups: self.groups_claim.is_some(),
        }
    }

    /// Where discovery starts. Entra's v1 metadata is on another host than its issuer.
    #[cfg(feature = "fetch")]
    pub(super) fn discovery_base(&self) -> String {
        // `organizations` came with v2. For v1, Microsoft documents `common`.
        let any_tenant = if self.url.starts_with(ENTRA_V1) { "common" } else { "organizations" };
        let url = self.url.replace(ENTRA_V1, ENTRA_LOGIN).replace(ANY_TENANT, any_tenant);
        url.trim_end_matches('/').to_owned()
    }

    /// Checks the URL and the `allow` rules at start-up.
    pub(super) fn validate(&self) -> Result<(), IssuerError> {
        if self.url.trim().is_empty() || looks_like_spiffe(&self.url) || self.url.contains('#') {
            return Err(IssuerError::BadUrl);
        }
        self.validate_preset()?;
        self.validate_users_of()?;
        if !self.cross_tenant_workloads.is_empty() && !self.maps_tenants() {
            return Err(IssuerError::CrossTenantWithoutTenants);
        }
        match self.subject_claim.as_deref().map(str::trim) {
            Some("") => return Err(IssuerError::EmptySubjectClaim),
            Some(_) if self.preset != Preset::None => return Err(IssuerError::SubjectClaimOnPreset),
            Some(_) | None => {}
        }
        if self.allow_rules.iter().any(AllowRule::is_empty) {
            return Err(IssuerError::EmptyRule);
        }
        let owner_claims = match self.preset {
            Preset::None | Preset::Kubernetes => match hosted::owner_claims(&self.url) {
                Some(claims) => claims,
                // We do not know who can get such an issuer's tokens. Its subjects may all be meant, with policies
                // to tell them apart, so rules are optional.
                None => return Ok(()),
            },
            Preset::Google => GOOGLE_OWNER_CLAIMS,
            Preset::GitHub => GITHUB_OWNER_CLAIMS,
            // Each tenant assigns its own roles, so only `tid` tells tenants apart.
            Preset::Entra if self.is_for_every_entra_tenant() => &["tid"],
            Preset::Entra => hosted::entra_owner_claims(&self.url),
        };
        if self.allow_rules.is_empty() || !self.allow_rules.iter().all(|rule| rule.names_any(owner_claims)) {
            return Err(IssuerError::RuleWithoutOwner(owner_claims));
        }
        if let Some(sub) = self.subjects_without_owner().next() {
            return Err(IssuerError::GitHubSubjectWithoutOwner(sub.to_owned()));
        }
        Ok(())
    }

    /// The `sub` of each GitHub rule that would let strangers in. An issuer with such a rule does not start.
    fn subjects_without_owner(&self) -> impl Iterator<Item = &str> {
        let rules =
            self.allow_rules.iter().filter(|rule| self.preset == Preset::GitHub && !names_github_owner(rule));
        rules.filter_map(|rule| rule.value("sub"))
    }

    /// Whether the `allow` rules admit a token with these verified claims.
    pub(super) fn allows(&self, claims: &Claims) -> bool {
        self.allow_rules.is_empty()
            || self.allow_rules.iter().any(|rule| self.may_rely_on(rule, claims) && rule.fits(claims))
    }

    pub(super) fn is_for_every_entra_tenant(&self) -> bool {
        self.url.contains(ANY_TENANT)
    }

    fn validate_users_of(&self) -> Result<(), IssuerError> {
        let Some(login) = &self.users_of else { return Ok(()) };
        if !self.names_users() {
            return Err(IssuerError::UsersOfWithoutUsers);
        }
        if self.is_for_every_entra_tenant() || login.contains(ANY_TENANT) {
            return Err(IssuerError::UsersOfEveryTenant);
        }
        if *login == self.url || !self.neighbours.logins.contains(login) {
            return Err(IssuerError::UsersOfUnknownIssuer(login.clone()));
        }
        let has_no_tenants = |own: &UserReading| own.url == *login && own.tenant.is_none();
        if self.compares_tenants() && self.neighbours.user_readings.iter().any(has_no_tenants) {
            return Err(IssuerError::UsersOfWithoutTenants(login.clone()));
        }
        Ok(())
    }

    fn validate_preset(&self) -> Result<(), IssuerError> {
        let is_shared_issuer = [GOOGLE_HOST, GITHUB_HOST].contains(&hosted::address_of(&self.url).as_str());
        let is_spelled_exactly = [GOOGLE, GITHUB].contains(&self.url.as_str());
        let has_email_as_sub = |rule: &AllowRule| rule.value("sub").is_some_and(|sub| sub.contains('@'));
        let names_entra_tenant = self.url.split('/').any(|segment| segment == ANY_TENANT || is_guid(segment));
        match self.preset {
            Preset::None if is_shared_issuer => Err(IssuerError::SharedIssuerWithoutPreset),
            Preset::Google | Preset::GitHub if is_shared_issuer && !is_spelled_exactly => {
                Err(IssuerError::MisspelledUrl)
            }
            Preset::Google if self.allow_rules.iter().any(has_email_as_sub) => {
                Err(IssuerError::EmailAsGoogleSubject)
            }
            Preset::Entra if !names_entra_tenant => Err(IssuerError::BadEntraTenant),
            Preset::None | Preset::Google | Preset::GitHub | Preset::Entra | Preset::Kubernetes => Ok(()),
        }
    }

    /// Whether the claims that a rule names mean, in this token, what its author took them to mean.
    fn may_rely_on(&self, rule: &AllowRule, claims: &Claims) -> bool {
        match self.preset {
            // Anybody can put another's address on a Google account.
            Preset::Google if rule.names_any(&["email"]) => has_verified_email(claims),
            // A person's token names the client too. A rule that means such tokens says so with `idtyp`.
            Preset::Entra if rule.names_any(&["azp", "appid"]) => {
                rule.names_any(&["idtyp"]) || claims.get("idtyp").is_some_and(|kind| kind == "app")
            }
            Preset::None | Preset::Google | Preset::GitHub | Preset::Entra | Preset::Kubernetes => true,
        }
    }
}

/// Whether a rule says whose repository is calling.
///
/// Each repository chooses the keys of its own `sub`. Anybody can have one that names only an
/// environment, or the `job_workflow_ref` of a public reusable workflow.
fn names_github_owner(rule: &AllowRule) -> bool {
    if GITHUB_OWNER_CLAIMS.iter().any(|claim| *claim != "sub" && rule.value(claim).is_some()) {
        return true;
    }
    // Keys and values alternate, and GitHub escapes a colon in a value. Only `pull_request` has no value.
    let mut parts = rule.value("sub").unwrap_or_default().split(':');
    while let Some(key) = parts.next() {
        let has_value = key != "pull_request" && parts.next().is_some();
        if has_value && GITHUB_OWNER_KEYS.contains(&key) {
            return true;
        }
    }
    false
}

fn tenant_segment(tenant: &str) -> String {
    if matches!(tenant, "organizations" | "common") { ANY_TENANT.into() } else { tenant.to_ascii_lowercase() }
}

fn is_guid(text: &str) -> bool {
    text.split('-').map(str::len).eq([8, 4, 4, 4, 12])
        && text.bytes().all(|byte| byte == b'-' || byte.is_ascii_hexdigit())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[cfg(feature = "fetch")]
    fn discovery_for_every_entra_tenant_starts_where_microsoft_documents_it() {
        assert_eq!(
            TokenIssuer::entra_v1("organizations", "a").discovery_base(),
            format!("{ENTRA_LOGIN}common")
        );
        assert_eq!(
            TokenIssuer::entra_v2("common", "a").discovery_base(),
            format!("{ENTRA_LOGIN}organizations/v2.0")
        );
    }

    #[test]
    fn entras_template_matches_only_a_guid() {
        let issuer = TokenIssuer::entra_v2("organizations", "a");
        assert!(issuer.has_iss(&format!("{ENTRA_LOGIN}01234567-89ab-cdef-0123-456789abcdef/v2.0")));
        for tenant in [ANY_TENANT, "common", ""] {
            assert!(!issuer.has_iss(&format!("{ENTRA_LOGIN}{tenant}/v2.0")), "{tenant}");
        }
    }

    #[test]
    fn a_github_subject_names_an_owner_only_by_a_key() {
        let names_owner =
            |sub: &str| names_github_owner(&[("sub".to_owned(), sub.to_owned())].into_iter().collect());
        assert!(names_owner("repo:acme/app:ref:main") && names_owner("pull_request:repository_id:7"));
        assert!(!names_owner("environment:repo:x") && !names_owner("job_workflow_ref:acme/app/ci.yml"));
    }
}
