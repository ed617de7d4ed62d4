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
const GLOBAL_AUDIENCE: &str = "api://AzureADTokenExchange";
/// The login hosts of the national clouds, each with its audience.
const NATIONAL_AUDIENCES: [(&str, &str); 9] = [
    ("login.microsoftonline.us", "api://AzureADTokenExchangeUSGov"),
    ("login.usgovcloudapi.net", "api://AzureADTokenExchangeUSGov"),
    ("login.partner.microsoftonline.cn", "api://AzureADTokenExchangeChina"),
    ("login.chinacloudapi.cn", "api://AzureADTokenExchangeChina"),
    ("login.sovcloud-identity.fr", "api://AzureADTokenExchangeFrance"),
    ("login.sovcloud-identity.de", "api://AzureADTokenExchangeGermany"),
    ("login.sovcloud-identity.sg", "api://AzureADTokenExchangeGovSG"),
    ("login.microsoftonline.eaglex.ic.gov", "api://AzureADTokenExchangeUSNat"),
    ("login.microsoftonline.microsoft.scloud", "api://AzureADTokenExchangeUSSec"),
];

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
    exchange_audience: &'static str,
    client_id: String,
    scope: String,
    agent: Option<String>,
}

impl Entra {
    /// `token_url` is the tenant's v2.0 token endpoint. The application `client_id` has a federated credential
    /// for the `assertion`, with the audience of the cloud that `token_url` is in. `scope` is a resource with
    /// `/.default` after it.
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
        let (assertion, exchange_audience) = (assertion.start(limits)?, exchange_audience(&url));
        Ok(EntraGrant { url, fetcher, assertion, exchange_audience, client_id, scope, agent })
    }
}

fn exchange_audience(token_url: &Url) -> &'static str {
    let host = token_url.host_str().unwrap_or_default().trim_end_matches('.');
    // A regional endpoint has its region before the cloud's host.
    let is_in =
        |cloud| host.strip_suffix(cloud).is_some_and(|region| region.is_empty() || region.ends_with('.'));
    NATIONAL_AUDIENCES
        .into_iter()
        .find(|(cloud, _)| is_in(*cloud))
        .map_or(GLOBAL_AUDIENCE, |(_, audience)| audience)
}

impl EntraGrant {
    pub(super) async fn request(&self) -> Result<Issued, CallError> {
        // By default, Azure's webhook for Kubernetes gives a pod's file the global audience in every cloud.
        let assertion = self.assertion.get_with_alias(self.exchange_audience, Some(GLOBAL_AUDIENCE)).await?;
        let Some(agent) = &self.agent else {
            return self.post(&self.client_id, &self.scope, &assertion, None).await;
        };
        // The blueprint gets a token that only this agent can use, and the agent shows it as its own assertion.
        let exchange_scope = format!("{}/.default", self.exchange_audience);
        let for_agent = self.post(&self.client_id, &exchange_scope, &assertion, Some(agent)).await?;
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

#[cfg(test)]
mod tests {
    use axum::{
        Router,
        routing::{get, post},
    };

    use super::*;

    #[test]
    fn the_token_endpoints_host_chooses_the_audience() {
        for (host, suffix) in [
            ("login.microsoftonline.com", ""),
            ("login.microsoftonline.us", "USGov"),
            ("LOGIN.MicrosoftOnline.us.:443", "USGov"),
            ("usgovvirginia.login.microsoftonline.us", "USGov"),
            ("login.usgovcloudapi.net", "USGov"),
            ("login.partner.microsoftonline.cn", "China"),
            ("login.chinacloudapi.cn", "China"),
            ("login.sovcloud-identity.fr", "France"),
            ("login.sovcloud-identity.de", "Germany"),
            ("login.sovcloud-identity.sg", "GovSG"),
            ("login.microsoftonline.eaglex.ic.gov", "USNat"),
            ("login.microsoftonline.microsoft.scloud", "USSec"),
            ("login.microsoftonline.us.example", ""),
            ("nologin.microsoftonline.us", ""),
            ("127.0.0.1", ""),
        ] {
            let url = Url::parse(&format!("https://{host}/tenant/oauth2/v2.0/token")).unwrap();
            assert_eq!(exchange_audience(&url), format!("api://AzureADTokenExchange{suffix}"), "{host}");
        }
    }

    /// A national cloud's host is not on loopback, so the grant gets its audience by hand.
    #[tokio::test]
    async fn both_hops_use_the_clouds_audience_and_a_file_may_have_the_global_one() {
        const US_GOV: &str = "api://AzureADTokenExchangeUSGov";
        let (forms, mut received) = tokio::sync::mpsc::unbounded_channel();
        let token = async move |form: String| {
            forms.send(form).unwrap();
            r#"{"access_token":"a","token_type":"Bearer"}"#
        };
        let identity = async |uri: http::Uri| uri.query().unwrap().rsplit("%2F").next().unwrap().to_owned();
        let app = Router::new().route("/token", post(token)).route("/identity", get(identity));
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let origin = format!("http://{}", listener.local_addr().unwrap());
        tokio::spawn(axum::serve(listener, app).into_future());
        let request = async |assertion| {
            let entra =
                Entra::new(format!("{origin}/token"), "blueprint", "api://orders/.default", assertion);
            let grant = entra.agent("agent").start(&Limits::default()).unwrap();
            EntraGrant { exchange_audience: US_GOV, ..grant }.request().await.map(drop)
        };

        request(Assertion::google_url(format!("{origin}/identity"))).await.unwrap();
        let first_hop = received.recv().await.unwrap();
        assert!(first_hop.contains("&client_assertion=AzureADTokenExchangeUSGov&"), "{first_hop}");
        assert!(
            first_hop.contains("&scope=api%3A%2F%2FAzureADTokenExchangeUSGov%2F.default&"),
            "{first_hop}"
        );

        let (file, ca) = (tempfile::NamedTempFile::new().unwrap(), axess_testkit::Ca::new("example.com"));
        let with_file_for = async |audience| {
            std::fs::write(&file, ca.jwt_svid("/job", audience).sign()).unwrap();
            request(Assertion::file(file.path())).await
        };
        with_file_for(US_GOV).await.unwrap();
        with_file_for(GLOBAL_AUDIENCE).await.unwrap();
        let refusal = with_file_for("api://AzureADTokenExchangeChina").await.unwrap_err().to_string();
        assert!(refusal.contains(&format!("no JWT for the audience {US_GOV:?}")), "{refusal}");
    }
}
