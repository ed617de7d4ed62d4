//! Tokens from Microsoft Entra, for a workload that another cloud vouches for.

use axess_core::{ConfigError, Limits, error::with_context};
use axess_trust::{
    TlsClient,
    fetch::{Fetcher, Url, secure_url},
};

use super::{
    assertion::{Assertion, AssertionSource},
    error::CallError,
    tls::ServerTls,
    token::{Issued, Scheme},
};

const JWT_BEARER: &str = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";
/// The audience of a federated credential, in Microsoft's global cloud.
const EXCHANGE_AUDIENCE: &str = "api://AzureADTokenExchange";
const EXCHANGE_SCOPE: &str = "api://AzureADTokenExchange/.default";

/// Exchanges an identity token, such as Google's, for one of Microsoft Entra. No URL has a default.
///
/// ```
/// use axess::call::{Assertion, Entra};
///
/// # let (token_url, google_url, application) = ("https://login.example.com/t/oauth2/v2.0/token", "http://localhost/identity", "");
/// let entra = Entra::new(token_url, application, "api://orders/.default", Assertion::google_url(google_url));
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Entra {
    token_url: String,
    client_id: String,
    scope: String,
    assertion: Assertion,
    agent: Option<String>,
    tls: TlsClient,
}

/// An [`Entra`] that is ready to ask.
pub(super) struct EntraGrant {
    url: Url,
    fetcher: Fetcher,
    assertion: AssertionSource,
    client_id: String,
    scope: String,
    agent: Option<String>,
}

impl Entra {
    /// `token_url` is the tenant's v2.0 token endpoint. The application `client_id` has a federated credential
    /// for the `assertion`. `scope` is a resource with `/.default` after it.
    pub fn new(
        token_url: impl Into<String>,
        client_id: impl Into<String>,
        scope: impl Into<String>,
        assertion: Assertion,
    ) -> Self {
        let (token_url, client_id, scope) = (token_url.into(), client_id.into(), scope.into());
        Self { token_url, client_id, scope, assertion, agent: None, tls: TlsClient::web_pki() }
    }

    /// Gets the token as this agent identity, in two hops. `client_id` is then the agent's blueprint.
    pub fn agent(self, client_id: impl Into<String>) -> Self {
        Self { agent: Some(client_id.into()), ..self }
    }

    /// How the token endpoint is checked. The default is the web PKI. It is shown no certificate of ours.
    pub fn tls(self, tls: TlsClient) -> Self {
        Self { tls, ..self }
    }

    pub(super) fn start(self, limits: &Limits) -> Result<EntraGrant, ConfigError> {
        let Self { token_url, client_id, scope, assertion, agent, tls } = self;
        if !scope.ends_with("/.default") || scope.contains(' ') {
            return Err(ConfigError::new("Entra takes one scope here, such as api://orders/.default"));
        }
        let url = secure_url(&token_url).map_err(|error| with_context("token_url", error))?;
        let fetcher =
            Fetcher::with_config(ServerTls::new(&tls, &url, None)?.presenting(None), limits, &url, 0);
        Ok(EntraGrant { url, fetcher, assertion: assertion.start(limits)?, client_id, scope, agent })
    }
}

impl EntraGrant {
    pub(super) async fn request(&self) -> Result<Issued, CallError> {
        let assertion = self.assertion.get(EXCHANGE_AUDIENCE).await?;
        let Some(agent) = &self.agent else {
            return self.post(&self.client_id, &self.scope, &assertion, None).await;
        };
        // The blueprint gets a token that only this agent can use, and the agent shows it as its own assertion.
        let for_agent = self.post(&self.client_id, EXCHANGE_SCOPE, &assertion, Some(agent)).await?;
        self.post(agent, &self.scope, &for_agent.text, None).await
    }

    async fn post(
        &self,
        client_id: &str,
        scope: &str,
        assertion: &str,
        for_agent: Option<&str>,
    ) -> Result<Issued, CallError> {
        let mut form = vec![
            ("grant_type", "client_credentials"),
            ("client_id", client_id),
            ("scope", scope),
            ("client_assertion_type", JWT_BEARER),
            ("client_assertion", assertion),
        ];
        form.extend(for_agent.map(|agent| ("fmi_path", agent)));
        let response =
            self.fetcher.exchange(&self.url, &[], Some(&form)).await.map_err(CallError::of_fetch)?;
        Issued::parse(&self.url, &form, &response, Scheme::Bearer)
    }
}
