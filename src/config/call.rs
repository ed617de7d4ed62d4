//! `[[call]]`.

use std::path::PathBuf;

use axess_oauth::call::{Assertion, Callee, OAuth};
use serde::Deserialize;

use super::{
    faults::Faults,
    values::{BuilderExt, Location, OneOrMore},
};
use crate::settings::{
    connections::{CalleeSettings, ClientTls, JwtSource, Presents, ServerCheck, TokenSource},
    trust::{DomainSettings, is_in_domain},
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

/// What every `[[call]]` needs to know of the rest of the config.
pub(super) struct Caller<'a> {
    pub(super) domains: &'a [DomainSettings],
    pub(super) has_identity: bool,
}

impl Caller<'_> {
    pub(super) fn callees(&self, tables: &[CallTable], faults: &mut Faults) -> Vec<CalleeSettings> {
        let mut callees = Vec::new();
        for (index, table) in tables.iter().enumerate() {
            let key = format!("call[{index}]");
            if table.name.is_some() && tables.iter().take(index).any(|earlier| earlier.name == table.name) {
                faults.add(format_args!("{key}.name"), "an earlier [[call]] has the same name");
            }
            callees.extend(self.callee(table, key, faults));
        }
        callees
    }

    fn callee(&self, table: &CallTable, key: String, faults: &mut Faults) -> Option<CalleeSettings> {
        let name =
            faults.required(format_args!("{key}.name"), &table.name, "the name that your code asks for");
        let url = faults.required(
            format_args!("{key}.url"),
            &table.url,
            "an origin such as https://ledger.example.com",
        );
        faults.at_most_one(
            &key,
            &[
                ("oauth", table.oauth.is_some()),
                ("entra", table.entra.is_some()),
                ("jwt_svid", table.jwt_svid.is_some()),
            ],
        );
        let presents = match table.present_identity {
            None => Presents::IdentityIfAny,
            Some(true) => faults.presents(format!("{key}.present_identity"), self.has_identity),
            Some(false) => Presents::Nothing,
        };
        // Each part is read before any is missed, so that all their faults are reported.
        let server = self.server(&key, table.ca_file.as_ref(), table.server_id.as_ref(), faults);
        let token = match (&table.oauth, &table.entra, &table.jwt_svid) {
            (Some(oauth), ..) => Some(self.oauth(oauth, &format!("{key}.oauth"), faults)?),
            (_, Some(entra), _) => Some(entra.source(&format!("{key}.entra"), faults)?),
            (.., Some(svid)) => Some(svid.source(&format!("{key}.jwt_svid"), faults)?),
            (None, None, None) => None,
        };
        let callee = Callee::new(url?)
            .with(table.mtls_url.as_ref(), Callee::mtls_url)
            .when(table.danger_allow_plain_http, Callee::danger_allow_plain_http);
        let tls = ClientTls { server: server?, presents };
        Some(CalleeSettings { key, name: name?.clone(), callee, tls, token, is_stand_in: false })
    }

    fn server(
        &self,
        key: &str,
        ca_file: Option<&PathBuf>,
        server_id: Option<&String>,
        faults: &mut Faults,
    ) -> Option<ServerCheck> {
        let server = faults.server_check(key, ca_file, server_id)?;
        if let ServerCheck::SpiffeId(pattern) = &server {
            let may_hold_it = |domain: &&DomainSettings| {
                domain.name.as_ref().is_none_or(|name| is_in_domain(pattern, name))
            };
            if !self.domains.iter().filter(may_hold_it).any(|domain| domain.bundle.is_some()) {
                let why = "no [[trust]] has a bundle for its trust domain, so no server could pass";
                faults.add(format_args!("{key}.server_id"), why);
            }
        }
        Some(server)
    }

    fn oauth(&self, table: &OAuthTable, key: &str, faults: &mut Faults) -> Option<TokenSource> {
        let issuer = faults.required(format_args!("{key}.issuer"), &table.issuer, "the issuer's URL");
        let server = self.server(key, table.ca_file.as_ref(), table.server_id.as_ref(), faults);
        let assertion = match &table.assertion {
            Some(assertion) => Some(assertion.source(&format!("{key}.assertion"), faults)?),
            None => None,
        };
        let oauth = OAuth::new(issuer?)
            .with(table.token_url.as_ref(), OAuth::token_url)
            .with(table.client_id.as_ref(), OAuth::client_id)
            .with_each(table.scope.iter().flat_map(OneOrMore::iter), OAuth::scope)
            .with(table.resource.as_ref(), OAuth::resource)
            .with(table.audience.as_ref(), OAuth::audience)
            .when(table.dpop, OAuth::dpop);
        // It has no identity of its own: `Callee::build` gives it the callee's.
        let tls = ClientTls { server: server?, presents: Presents::Nothing };
        Some(TokenSource::OAuth { oauth: Box::new(oauth), tls, assertion })
    }
}

impl EntraTable {
    fn source(&self, key: &str, faults: &mut Faults) -> Option<TokenSource> {
        let mut required =
            |name, value, what| faults.required(format_args!("{key}.{name}"), value, what).cloned();
        let token_url = required("token_url", &self.token_url, "the tenant's v2.0 token endpoint");
        let client_id =
            required("client_id", &self.client_id, "the ID of the application, or of the agent's blueprint");
        let scope = required("scope", &self.scope, "one such as api://orders/.default");
        let server = faults.server_check(key, self.ca_file.as_ref(), None);
        let key = format!("{key}.assertion");
        let assertion = faults.required(&key, &self.assertion, r#"a source such as { google_url = "…" }"#)?;
        Some(TokenSource::Entra {
            assertion: assertion.source(&key, faults)?,
            token_url: token_url?,
            client_id: client_id?,
            scope: scope?,
            agent: self.agent.clone(),
            tls: ClientTls { server: server?, presents: Presents::Nothing },
        })
    }
}

impl JwtSvidTable {
    fn source(&self, key: &str, faults: &mut Faults) -> Option<TokenSource> {
        let audience = faults.required(
            format_args!("{key}.audience"),
            &self.audience,
            "the name that the callee expects",
        );
        let table = AssertionTable {
            workload_api: self.workload_api.clone(),
            file: self.file.clone(),
            google_url: None,
        };
        Some(TokenSource::JwtSvid { source: table.source(key, faults)?, audience: audience?.clone() })
    }
}

impl AssertionTable {
    fn source(&self, key: &str, faults: &mut Faults) -> Option<JwtSource> {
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
            faults.needs_feature(
                format_args!("{key}.workload_api"),
                !cfg!(feature = "workload-api"),
                "workload-api",
            );
            #[cfg(feature = "workload-api")]
            return Some(JwtSource::Agent(workload_api.agent(key)));
            #[cfg(not(feature = "workload-api"))]
            return None;
        }
        match (file, google_url) {
            (Some(path), _) => {
                Some(JwtSource::Given(Assertion::file(faults.file(format_args!("{key}.file"), path))))
            }
            (None, Some(url)) => Some(JwtSource::Given(Assertion::google_url(url))),
            (None, None) => {
                faults.add(key, "it names no source of JWTs; set workload_api = true, or file");
                None
            }
        }
    }
}
