//! `[[call]]`.

use std::{collections::BTreeMap, path::PathBuf};

use axess_oauth::call::{Assertion, CallLayer, Callee, Entra, OAuth, calling_nobody};
use axess_trust::{Identity, TlsClient, Trust, state::TrustState};
use serde::Deserialize;

use super::{
    faults::Faults,
    purpose::Purpose,
    values::{BuilderExt, Location, OneOrMore},
};

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [[call]] table")]
pub(super) struct CallTable {
    name: Option<String>,
    url: Option<String>,
    mtls_url: Option<String>,
    server_id: Option<String>,
    ca_file: Option<PathBuf>,
    present_identity: Option<bool>,
    danger_allow_plain_http: bool,
    oauth: Option<OAuthTable>,
    entra: Option<EntraTable>,
    jwt_svid: Option<JwtSvidTable>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [call.oauth] table")]
struct OAuthTable {
    issuer: Option<String>,
    token_url: Option<String>,
    server_id: Option<String>,
    ca_file: Option<PathBuf>,
    client_id: Option<String>,
    scope: Option<OneOrMore>,
    resource: Option<String>,
    audience: Option<String>,
    dpop: bool,
    assertion: Option<AssertionTable>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [call.entra] table")]
struct EntraTable {
    token_url: Option<String>,
    ca_file: Option<PathBuf>,
    client_id: Option<String>,
    agent: Option<String>,
    scope: Option<String>,
    assertion: Option<AssertionTable>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [call.jwt_svid] table")]
struct JwtSvidTable {
    audience: Option<String>,
    workload_api: Location,
    file: Option<PathBuf>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table such as { workload_api = true }")]
struct AssertionTable {
    workload_api: Location,
    file: Option<PathBuf>,
    google_url: Option<String>,
}

/// What every `[[call]]` shares with the rest of the config.
pub(super) struct Caller<'a> {
    pub(super) trust: &'a Trust,
    pub(super) identity: Option<&'a Identity>,
    pub(super) purpose: Purpose<'a>,
}

impl Caller<'_> {
    pub(super) fn build(&self, tables: &[CallTable], faults: &mut Faults<'_>) -> BTreeMap<String, CallLayer> {
        let mut layers = BTreeMap::new();
        for (index, table) in tables.iter().enumerate() {
            let key = format!("call[{index}]");
            let name =
                faults.required(format_args!("{key}.name"), &table.name, "the name that your code asks for");
            if name.is_some() && tables.iter().take(index).any(|earlier| earlier.name == table.name) {
                faults.add(format_args!("{key}.name"), "an earlier [[call]] has the same name");
            }
            layers.extend(name.cloned().zip(self.layer(table, &key, faults)));
        }
        layers
    }

    fn layer(&self, table: &CallTable, key: &str, faults: &mut Faults<'_>) -> Option<CallLayer> {
        let url = faults.required(
            format_args!("{key}.url"),
            &table.url,
            "an origin such as https://ledger.example.com",
        );
        let state = TrustState::of(self.trust);
        let callee = Callee::new(url?)
            .clock(state.clock.clone())
            .limits(state.limits.clone())
            .with(table.mtls_url.as_ref(), Callee::mtls_url)
            .when(table.danger_allow_plain_http, Callee::danger_allow_plain_http);
        if !matches!(self.purpose, Purpose::Serving) {
            return faults.record(key, calling_nobody(&callee));
        }
        faults.at_most_one(
            key,
            &[
                ("oauth", table.oauth.is_some()),
                ("entra", table.entra.is_some()),
                ("jwt_svid", table.jwt_svid.is_some()),
            ],
        );
        faults.unused(
            key,
            &[("present_identity", table.present_identity == Some(true) && self.identity.is_none())],
            "[identity] or [tls]",
        );
        let identity = self.identity.filter(|_| table.present_identity != Some(false));
        let tls = self.tls(key, &table.server_id, &table.ca_file, faults);
        // Each part is built before any is missed, so that all their faults are reported.
        let callee =
            callee.tls(tls.clone().unwrap_or_else(TlsClient::web_pki).with(identity, TlsClient::identity));
        let callee = match (&table.oauth, &table.entra, &table.jwt_svid) {
            (Some(oauth), ..) => callee.oauth(self.oauth(oauth, &format!("{key}.oauth"), faults)?),
            (_, Some(entra), _) => callee.entra(self.entra(entra, &format!("{key}.entra"), faults)?),
            (.., Some(svid)) => svid.apply(callee, &format!("{key}.jwt_svid"), faults)?,
            (None, None, None) => callee,
        };
        tls.and_then(|_| faults.record(key, callee.build()))
    }

    fn tls(
        &self,
        key: &str,
        server_id: &Option<String>,
        ca_file: &Option<PathBuf>,
        faults: &mut Faults<'_>,
    ) -> Option<TlsClient> {
        faults.at_most_one(key, &[("server_id", server_id.is_some()), ("ca_file", ca_file.is_some())]);
        if let Some(path) = ca_file {
            return Some(TlsClient::private_ca_file(faults.file(format_args!("{key}.ca_file"), path)));
        }
        let Some(id) = server_id else { return Some(TlsClient::web_pki()) };
        let key = format!("{key}.server_id");
        let pattern: axess_core::IdPattern = faults.parse(&key, id)?;
        let domains = TrustState::of(self.trust).domains();
        if !domains.iter().any(|domain| {
            domain.has_bundle() && pattern.as_str().starts_with(&format!("spiffe://{}/", domain.name()))
        }) {
            faults.add(key, "no [[trust]] has a bundle for its trust domain, so no server could pass");
        }
        Some(TlsClient::spiffe(self.trust, pattern))
    }

    fn oauth(&self, table: &OAuthTable, key: &str, faults: &mut Faults<'_>) -> Option<OAuth> {
        let issuer = faults.required(format_args!("{key}.issuer"), &table.issuer, "the issuer's URL");
        let tls = self.tls(key, &table.server_id, &table.ca_file, faults);
        let assertion = match &table.assertion {
            Some(assertion) => Some(assertion.build(&format!("{key}.assertion"), faults)?),
            None => None,
        };
        Some(
            OAuth::new(issuer?)
                .tls(tls?)
                .with(assertion, OAuth::assertion)
                .with(table.token_url.as_ref(), OAuth::token_url)
                .with(table.client_id.as_ref(), OAuth::client_id)
                .with_each(table.scope.iter().flat_map(OneOrMore::iter), OAuth::scope)
                .with(table.resource.as_ref(), OAuth::resource)
                .with(table.audience.as_ref(), OAuth::audience)
                .when(table.dpop, OAuth::dpop),
        )
    }

    fn entra(&self, table: &EntraTable, key: &str, faults: &mut Faults<'_>) -> Option<Entra> {
        let mut required = |name, value, what| faults.required(format_args!("{key}.{name}"), value, what);
        let token_url = required("token_url", &table.token_url, "the tenant's v2.0 token endpoint");
        let client_id =
            required("client_id", &table.client_id, "the ID of the application, or of the agent's blueprint");
        let scope = required("scope", &table.scope, "one such as api://orders/.default");
        let tls = self.tls(key, &None, &table.ca_file, faults);
        let key = format!("{key}.assertion");
        let assertion = faults
            .required(&key, &table.assertion, r#"a source such as { google_url = "…" }"#)?
            .build(&key, faults);
        Some(
            Entra::new(token_url?, client_id?, scope?, assertion?)
                .tls(tls?)
                .with(table.agent.as_ref(), Entra::agent),
        )
    }
}

impl JwtSvidTable {
    fn apply(&self, callee: Callee, key: &str, faults: &mut Faults<'_>) -> Option<Callee> {
        let audience = faults.required(
            format_args!("{key}.audience"),
            &self.audience,
            "the name that the callee expects",
        );
        let source = AssertionTable {
            workload_api: self.workload_api.clone(),
            file: self.file.clone(),
            google_url: None,
        };
        Some(callee.jwt_svid(source.build(key, faults)?, audience?))
    }
}

impl AssertionTable {
    fn build(&self, key: &str, faults: &mut Faults<'_>) -> Option<Assertion> {
        let Self { workload_api, file, google_url } = self;
        faults.at_most_one(
            key,
            &[
                ("workload_api", workload_api.is_on()),
                ("file", file.is_some()),
                ("google_url", google_url.is_some()),
            ],
        );
        if workload_api.is_on() {
            let key = format!("{key}.workload_api");
            #[cfg(feature = "workload-api")]
            return faults.agent(key, workload_api.explicit()).map(|agent| Assertion::workload_api(&agent));
            #[cfg(not(feature = "workload-api"))]
            return {
                faults.needs_feature(key, true, "workload-api");
                None
            };
        }
        match (file, google_url) {
            (Some(path), _) => Some(Assertion::file(faults.file(format_args!("{key}.file"), path))),
            (None, Some(url)) => Some(Assertion::google_url(url)),
            (None, None) => {
                faults.add(key, "it names no source of JWTs; set workload_api = true, or file");
                None
            }
        }
    }
}
