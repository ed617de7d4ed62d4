//! `[jwt_svid]` and `[[issuer]]`.

use std::{collections::BTreeMap, path::PathBuf};

use axess_core::FixedTenant;
use axess_jwt_svid::{JwtSvid, TokenIssuer};
use serde::Deserialize;

use super::{
    faults::Faults,
    values::{BuilderExt, DurationValue, OneOrMore},
};
#[cfg(feature = "fetch")]
use crate::settings::connections::{ClientTls, Presents, ServerCheck};

const AUDIENCE: &str = "this service's own name, as tokens have it in `aud`";

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [jwt_svid] table")]
pub(super) struct JwtSvidTable {
    audience: Option<OneOrMore>,
    leeway: Option<DurationValue>,
    max_age: Option<DurationValue>,
    require_binding: bool,
    danger_allow_other_audiences: bool,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "an [[issuer]] table")]
pub(super) struct IssuerTable {
    kind: Option<Kind>,
    url: Option<String>,
    entra_tenant: Option<String>,
    audience: Option<OneOrMore>,
    audience_claim: Option<String>,
    subject_claim: Option<String>,
    jwks_file: Option<PathBuf>,
    jwks_url: Option<String>,
    introspection: Option<IntrospectionTable>,
    ca_file: Option<PathBuf>,
    server_id: Option<String>,
    present_identity: bool,
    bearer_token_file: Option<PathBuf>,
    refresh_interval: Option<DurationValue>,
    max_stale: Option<DurationValue>,
    leeway: Option<DurationValue>,
    max_age: Option<DurationValue>,
    require_binding: bool,
    require_at_jwt: bool,
    speaks_for: Vec<String>,
    allow: Option<Vec<BTreeMap<String, String>>>,
    tenant: Option<String>,
    tenant_claim: Option<String>,
    require_same_tenant: Option<bool>,
    cross_tenant_workloads: Vec<String>,
    users_of: Option<String>,
    user_claim: Option<String>,
    groups_claim: Option<String>,
    attributes: BTreeMap<String, String>,
    danger_accept_id_tokens: bool,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Kind {
    Google,
    EntraV1,
    EntraV2,
    Kubernetes,
    GithubActions,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "an [issuer.introspection] table")]
#[cfg_attr(not(feature = "fetch"), allow(dead_code))]
struct IntrospectionTable {
    url: Option<String>,
    client_id: Option<String>,
    secret_file: Option<PathBuf>,
    cache_duration: Option<DurationValue>,
    max_calls: Option<usize>,
}

impl JwtSvidTable {
    pub(super) fn svid(&self, faults: &mut Faults) -> Option<JwtSvid> {
        let audience = faults.required("jwt_svid.audience", &self.audience, AUDIENCE)?;
        let svid = JwtSvid::new(&audience.first)
            .with_each(&audience.others, JwtSvid::also_audience)
            .with_duration(self.leeway, JwtSvid::leeway)
            .with_duration(self.max_age, JwtSvid::max_age)
            .when(self.require_binding, JwtSvid::require_binding)
            .when(self.danger_allow_other_audiences, JwtSvid::danger_allow_other_audiences);
        Some(svid)
    }
}

impl IssuerTable {
    pub(super) fn issuer(&self, key: &str, faults: &mut Faults) -> Option<TokenIssuer> {
        let jwks_file =
            self.jwks_file.as_ref().map(|path| faults.file(format_args!("{key}.jwks_file"), path));
        let issuer = self.rules(key, faults)?;
        let Some(jwks_file) = jwks_file else { return self.remote(issuer, key, faults) };
        let fetch_settings = [
            ("ca_file", self.ca_file.is_some()),
            ("server_id", self.server_id.is_some()),
            ("present_identity", self.present_identity),
            ("bearer_token_file", self.bearer_token_file.is_some()),
            ("refresh_interval", self.refresh_interval.is_some()),
            ("max_stale", self.max_stale.is_some()),
        ];
        faults.unused(key, &fetch_settings, "discovery, jwks_url or introspection");
        Some(issuer.jwks_file(jwks_file))
    }

    /// The issuer with all its settings but where its keys come from.
    fn rules(&self, key: &str, faults: &mut Faults) -> Option<TokenIssuer> {
        let origins = [
            ("jwks_file", self.jwks_file.is_some()),
            ("jwks_url", self.jwks_url.is_some()),
            ("introspection", self.introspection.is_some()),
        ];
        faults.at_most_one(key, &origins);
        faults.at_most_one(
            key,
            &[("tenant", self.tenant.is_some()), ("tenant_claim", self.tenant_claim.is_some())],
        );
        let has_tenant = self.tenant.is_some() || self.tenant_claim.is_some();
        faults.unused(
            key,
            &[("require_same_tenant", self.require_same_tenant == Some(true) && !has_tenant)],
            "tenant or tenant_claim",
        );
        if self.require_same_tenant == Some(false) && has_tenant {
            faults.add(format_args!("{key}.require_same_tenant"), "a token's tenant must always be its certificate's; remove this key, and list the workloads that serve several tenants in cross_tenant_workloads");
        }
        let domains = faults.parse_each(format_args!("{key}.speaks_for"), &self.speaks_for);
        let cross_tenant =
            faults.parse_each(format_args!("{key}.cross_tenant_workloads"), &self.cross_tenant_workloads);
        if self.allow.as_ref().is_some_and(Vec::is_empty) {
            faults.add(
                format_args!("{key}.allow"),
                "it is empty; add a rule, or remove it to allow every subject",
            );
        }
        let issuer = self.preset(key, faults)?.with(self.url.clone(), TokenIssuer::url);

        let issuer = issuer
            .with_each(self.audience.iter().flat_map(|names| &names.others), TokenIssuer::also_audience)
            .with(self.audience_claim.clone(), TokenIssuer::audience_claim)
            .with(self.subject_claim.clone(), TokenIssuer::subject_claim)
            .with_duration(self.leeway, TokenIssuer::leeway)
            .with_duration(self.max_age, TokenIssuer::max_age)
            .when(self.require_binding, TokenIssuer::require_binding)
            .when(self.require_at_jwt, TokenIssuer::require_at_jwt)
            .when(self.danger_accept_id_tokens, TokenIssuer::danger_accept_id_tokens)
            .with_each(domains, TokenIssuer::speaks_for)
            .with_each(self.allow.clone().unwrap_or_default(), TokenIssuer::allow)
            .with(self.tenant.as_ref().map(FixedTenant::new), TokenIssuer::tenants)
            .with(self.tenant_claim.clone(), TokenIssuer::tenant_claim)
            .when(self.require_same_tenant == Some(true), TokenIssuer::require_same_tenant)
            .with_each(cross_tenant, TokenIssuer::cross_tenant_workload)
            .with(self.users_of.clone(), TokenIssuer::users_of)
            .with(self.user_claim.clone(), TokenIssuer::user_claim)
            .with(self.groups_claim.clone(), TokenIssuer::groups_claim)
            .with_each(&self.attributes, |issuer, (name, claim)| issuer.attribute(name, claim));
        Some(issuer)
    }

    fn preset(&self, key: &str, faults: &mut Faults) -> Option<TokenIssuer> {
        let is_entra = matches!(self.kind, Some(Kind::EntraV1 | Kind::EntraV2));
        faults.unused(
            key,
            &[("entra_tenant", self.entra_tenant.is_some() && !is_entra)],
            "the kind entra-v1 or entra-v2",
        );
        let audience = faults.required(format_args!("{key}.audience"), &self.audience, AUDIENCE);
        let audience = audience.map(|names| &names.first);
        let mut required = |name, value, what| faults.required(format_args!("{key}.{name}"), value, what);
        let name = match self.kind {
            None | Some(Kind::Kubernetes) => required("url", &self.url, "the tokens' `iss`"),
            Some(_) if is_entra => {
                required("entra_tenant", &self.entra_tenant, "the tenant's GUID, or organizations")
            }
            Some(_) => None,
        };
        Some(match self.kind {
            None => TokenIssuer::new(name?, audience?),
            Some(Kind::Kubernetes) => TokenIssuer::kubernetes(name?, audience?),
            Some(Kind::EntraV1) => TokenIssuer::entra_v1(name?, audience?),
            Some(Kind::EntraV2) => TokenIssuer::entra_v2(name?, audience?),
            Some(Kind::Google) => TokenIssuer::google(audience?),
            Some(Kind::GithubActions) => TokenIssuer::github_actions(audience?),
        })
    }

    /// How its server is reached.
    #[cfg(feature = "fetch")]
    pub(super) fn tls(&self, key: &str, has_identity: bool, faults: &mut Faults) -> Option<ClientTls> {
        // Beside `jwks_file`, these keys are reported as having no effect.
        if self.jwks_file.is_some() {
            return Some(ClientTls { server: ServerCheck::PublicCas, presents: Presents::Nothing });
        }
        let presents = if self.present_identity {
            faults.presents(format!("{key}.present_identity"), has_identity)
        } else {
            Presents::Nothing
        };
        Some(ClientTls {
            server: faults.server_check(key, self.ca_file.as_ref(), self.server_id.as_ref())?,
            presents,
        })
    }

    #[cfg(not(feature = "fetch"))]
    fn remote(&self, _: TokenIssuer, key: &str, faults: &mut Faults) -> Option<TokenIssuer> {
        faults.needs_feature(key, true, "fetch");
        None
    }

    #[cfg(feature = "fetch")]
    fn remote(&self, issuer: TokenIssuer, key: &str, faults: &mut Faults) -> Option<TokenIssuer> {
        use axess_jwt_svid::Introspection;

        let at = |name: &str| format!("{key}.{name}");
        let bearer = self.bearer_token_file.as_ref().map(|path| faults.file(at("bearer_token_file"), path));
        let issuer = issuer
            .with(self.jwks_url.clone(), TokenIssuer::jwks_url)
            .with(bearer, TokenIssuer::bearer_token_file)
            .with_duration(self.refresh_interval, TokenIssuer::refresh_interval)
            .with_duration(self.max_stale, TokenIssuer::max_stale);
        let Some(table) = &self.introspection else { return Some(issuer) };
        let key_settings = [
            ("require_at_jwt", self.require_at_jwt),
            ("bearer_token_file", self.bearer_token_file.is_some()),
            ("refresh_interval", self.refresh_interval.is_some()),
            ("max_stale", self.max_stale.is_some()),
        ];
        faults.unused(key, &key_settings, "keys; for JWTs, list the issuer again with no introspection");
        let url = faults.required(at("introspection.url"), &table.url, "the introspection endpoint");
        let client_id =
            faults.required(at("introspection.client_id"), &table.client_id, "our client ID at the issuer");
        let secret =
            table.secret_file.as_ref().map(|path| faults.file(at("introspection.secret_file"), path));
        let introspection = Introspection::new(url?, client_id?)
            .with(secret, Introspection::secret_file)
            .with_duration(table.cache_duration, Introspection::cache_duration)
            .with(table.max_calls, Introspection::max_calls);
        Some(issuer.introspection(introspection))
    }
}
