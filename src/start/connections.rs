//! Starts our own certificates, and gives them and the trust to each client of another server.

use axess_core::{
    ConfigError,
    error::{Setting, in_setting},
};
use axess_jwt_svid::tokens::TokenSettings;
#[cfg(feature = "call")]
use axess_oauth::call::{Assertion, CallLayer, Entra, calling_nobody};
#[cfg(any(feature = "fetch", feature = "redis"))]
use axess_trust::TlsClient;
#[cfg(feature = "workload-api")]
use axess_trust::WorkloadApi;
use axess_trust::{Identity, Trust, identity::without_certificate};

#[cfg(feature = "workload-api")]
use crate::settings::connections::Agent;
#[cfg(feature = "call")]
use crate::settings::connections::{CalleeSettings, JwtSource, TokenSource};
#[cfg(any(feature = "fetch", feature = "redis"))]
use crate::settings::connections::{ClientTls, Presents, ServerCheck};
use crate::settings::connections::{Connections, IdentitySource};

/// The state of one start.
pub(super) struct Connector {
    pub(super) faults: Vec<ConfigError>,
    /// By their addresses. Settings that name the same one share its streams.
    #[cfg(feature = "workload-api")]
    agents: std::collections::HashMap<Option<String>, WorkloadApi>,
}

impl Connector {
    pub(super) fn new(faults: Vec<ConfigError>) -> Self {
        Self {
            faults,
            #[cfg(feature = "workload-api")]
            agents: Default::default(),
        }
    }

    /// The value, or `None` after recording the error.
    pub(super) fn record<T>(
        &mut self,
        setting: impl Into<Setting>,
        result: Result<T, ConfigError>,
    ) -> Option<T> {
        result.map_err(|error| self.faults.push(in_setting(setting, error))).ok()
    }

    #[cfg(feature = "workload-api")]
    pub(super) fn agent(&mut self, Agent { key, address }: &Agent) -> Option<WorkloadApi> {
        let api =
            self.record(key, address.as_deref().map_or_else(WorkloadApi::from_env, WorkloadApi::new))?;
        Some(self.agents.entry(address.clone()).or_insert(api).clone())
    }

    /// `None` means that there is no source, or that this machine lacks a certificate that may be absent.
    pub(super) async fn identity(
        &mut self,
        table: &str,
        source: Option<&IdentitySource>,
    ) -> Option<Identity> {
        let google_key = format!("{table}.google");
        let loaded = match source? {
            IdentitySource::Given(identity) => Some(identity.clone()),
            IdentitySource::Files { chain, key } => {
                self.record(table, Identity::from_files(chain, key).await)
            }
            #[cfg(feature = "workload-api")]
            IdentitySource::Agent(agent) => {
                self.agent(agent).and_then(|api| self.record(table, api.identity()))
            }
            IdentitySource::Google { path, may_be_absent: true } => {
                match self.record(google_key, Identity::from_google_if_present(path.as_deref()).await) {
                    Some(found) => return found,
                    None => None,
                }
            }
            IdentitySource::Google { path, may_be_absent: false } => {
                let found = match path {
                    Some(path) => Identity::from_google_config(path).await,
                    None => Identity::from_google_default().await,
                };
                let none =
                    || ConfigError::new("no certificate_config.json with a `workload` section was found");
                self.record(google_key, found.and_then(|found| found.ok_or_else(none)))
            }
        };
        // After a fault, the parts that need an identity must not report that there is none.
        Some(loaded.unwrap_or_else(without_certificate))
    }

    /// Tells the issuers and the store of DPoP proofs how to reach their servers.
    #[cfg_attr(not(any(feature = "fetch", feature = "redis")), expect(unused_variables))]
    pub(super) fn connect_tokens(
        &mut self,
        tokens: &mut TokenSettings,
        connections: &Connections,
        trust: &Trust,
        identity: Option<&Identity>,
    ) {
        #[cfg(feature = "fetch")]
        for (issuer, tls) in tokens.issuers.iter_mut().zip(&connections.issuers) {
            *issuer = issuer.clone().tls(self.client(tls, trust, identity));
        }
        #[cfg(feature = "redis")]
        if let Some((redis, tls)) = connections.redis.clone() {
            let redis = tls.iter().fold(redis, |redis, tls| redis.tls(self.client(tls, trust, identity)));
            tokens.dpop = tokens.dpop.take().map(|dpop| dpop.redis(redis));
        }
    }

    #[cfg(any(feature = "fetch", feature = "redis"))]
    #[cfg_attr(not(feature = "fetch"), expect(unused_variables))]
    fn client(&mut self, tls: &ClientTls, trust: &Trust, identity: Option<&Identity>) -> TlsClient {
        let client = match &tls.server {
            ServerCheck::PublicCas => TlsClient::web_pki(),
            ServerCheck::CaFile(path) => TlsClient::private_ca_file(path),
            #[cfg(feature = "fetch")]
            ServerCheck::SpiffeId(server) => TlsClient::spiffe(trust, server.clone()),
        };
        if let (Presents::Identity(key), None) = (&tls.presents, identity) {
            let why = "there is no certificate to present; remove this key, or fall_back_without_certificate";
            self.faults.push(axess_core::error::fault_in(key, why));
        }
        identity.filter(|_| tls.presents != Presents::Nothing).into_iter().fold(client, TlsClient::identity)
    }

    /// The layer of each `[[call]]`, by its name.
    #[cfg(feature = "call")]
    pub(super) fn callees(
        &mut self,
        callees: &[CalleeSettings],
        trust: &Trust,
        identity: Option<&Identity>,
    ) -> std::collections::BTreeMap<String, CallLayer> {
        callees
            .iter()
            .filter_map(|callee| Some((callee.name.clone(), self.callee(callee, trust, identity)?)))
            .collect()
    }

    #[cfg(feature = "call")]
    fn callee(
        &mut self,
        settings: &CalleeSettings,
        trust: &Trust,
        identity: Option<&Identity>,
    ) -> Option<CallLayer> {
        let state = axess_trust::state::TrustState::of(trust);
        let callee = settings.callee.clone().clock(state.clock.clone()).limits(state.limits.clone());
        if settings.is_stand_in {
            return self.record(&settings.key, calling_nobody(&callee));
        }
        let callee = callee.tls(self.client(&settings.tls, trust, identity));
        let callee = match settings.token.clone() {
            None => callee,
            Some(TokenSource::OAuth { oauth, tls, assertion }) => {
                let oauth = oauth.tls(self.client(&tls, trust, identity));
                callee.oauth(match assertion {
                    Some(source) => oauth.assertion(self.assertion(source)?),
                    None => oauth,
                })
            }
            Some(TokenSource::Entra { token_url, client_id, scope, agent, tls, assertion }) => {
                let entra = Entra::new(token_url, client_id, scope, self.assertion(assertion)?);
                callee.entra(
                    agent.into_iter().fold(entra.tls(self.client(&tls, trust, identity)), Entra::agent),
                )
            }
            Some(TokenSource::JwtSvid { source, audience }) => {
                callee.jwt_svid(self.assertion(source)?, audience)
            }
        };
        self.record(&settings.key, callee.build())
    }

    #[cfg(feature = "call")]
    fn assertion(&mut self, source: JwtSource) -> Option<Assertion> {
        match source {
            JwtSource::Given(assertion) => Some(assertion),
            #[cfg(feature = "workload-api")]
            JwtSource::Agent(agent) => self.agent(&agent).map(|api| Assertion::workload_api(&api)),
        }
    }
}
