//! Tokens from an OAuth token endpoint: by client credentials, or by token exchange for a user.

use std::sync::Mutex;

use axess_core::{
    Clock, ConfigError, Limits,
    error::with_context,
    json::{self, Members},
    quoting::quote,
    sync::lock,
};
use axess_reload::text::decode_answer;
use axess_trust::{
    Identity, TlsClient,
    fetch::{Fetcher, Url, https_url, secure_url},
    identity::OwnCertificate,
    select_endpoint,
};
use http::Method;
use serde_json::Value;

use super::{
    assertion::{Assertion, AssertionSource},
    dpop::{DpopKey, Nonce, ProofOf},
    error::CallError,
    tls::ServerTls,
    token::{Issued, Scheme},
};
use crate::urn::{ACCESS_TOKEN, JWT_SPIFFE, TOKEN_EXCHANGE};

/// Gets tokens from an OAuth issuer, by client credentials.
///
/// We authenticate with the certificate that the [`Callee`](super::Callee) gets: an X.509-SVID or a registered one.
/// With an [`assertion`](Self::assertion), a JWT-SVID does that instead.
///
/// ```
/// use axess::call::OAuth;
///
/// let oauth = OAuth::new("https://login.example.com").client_id("billing").scope("read").resource("https://ledger.example.com");
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct OAuth {
    issuer: String,
    token_url: Option<String>,
    tls: TlsClient,
    assertion: Option<Assertion>,
    client_id: Option<String>,
    scopes: Vec<String>,
    resource: Option<String>,
    audience: Option<String>,
    uses_dpop: bool,
}

/// An [`OAuth`] that is ready to ask.
pub(super) struct OAuthGrant {
    issuer: String,
    endpoint: Endpoint,
    tls: ServerTls,
    identity: Option<Identity>,
    assertion: Option<AssertionSource>,
    /// The part of the form that never changes.
    fields: Vec<(&'static str, String)>,
    pub(super) dpop: Option<DpopKey>,
    nonce: Nonce,
    limits: Limits,
}

enum Endpoint {
    Configured(Url),
    Discovered(Box<Discovery>),
}

struct Discovery {
    issuer: Url,
    fetcher: Fetcher,
    /// It is kept until a token request fails, because the endpoint may then have moved.
    found: Mutex<Option<Url>>,
}

impl OAuth {
    /// `issuer` is its URL, exactly as its metadata has it. The token endpoint is found by discovery.
    pub fn new(issuer: impl Into<String>) -> Self {
        Self {
            issuer: issuer.into(),
            token_url: None,
            tls: TlsClient::web_pki(),
            assertion: None,
            client_id: None,
            scopes: Vec::new(),
            resource: None,
            audience: None,
            uses_dpop: false,
        }
    }

    /// The token endpoint. There is then no discovery.
    pub fn token_url(self, url: impl Into<String>) -> Self {
        Self { token_url: Some(url.into()), ..self }
    }

    /// How the issuer's servers are checked. The default is the web PKI. Our certificate is always the callee's.
    pub fn tls(self, tls: TlsClient) -> Self {
        Self { tls, ..self }
    }

    /// Authenticates with a JWT-SVID, whose audience is the issuer's URL.
    pub fn assertion(self, assertion: Assertion) -> Self {
        Self { assertion: Some(assertion), ..self }
    }

    /// Our client ID. A registered certificate needs it, and so do most issuers.
    pub fn client_id(self, id: impl Into<String>) -> Self {
        Self { client_id: Some(id.into()), ..self }
    }

    /// Asks for this scope too.
    pub fn scope(mut self, scope: impl Into<String>) -> Self {
        self.scopes.push(scope.into());
        self
    }

    /// The API that the token is for, as RFC 8707's `resource`.
    pub fn resource(self, resource: impl Into<String>) -> Self {
        Self { resource: Some(resource.into()), ..self }
    }

    /// The same for an issuer that takes `audience`, as Keycloak does in a token exchange.
    pub fn audience(self, audience: impl Into<String>) -> Self {
        Self { audience: Some(audience.into()), ..self }
    }

    /// Has each token bound to a new key of ours, and sends a DPoP proof with each request.
    pub fn dpop(self) -> Self {
        Self { uses_dpop: true, ..self }
    }

    pub(super) fn start(
        self,
        identity: Option<&Identity>,
        limits: &Limits,
    ) -> Result<OAuthGrant, ConfigError> {
        if identity.is_none() && self.assertion.is_none() {
            return Err(ConfigError::new(
                "this client has nothing to authenticate with at the issuer; present a certificate ([identity], without present_identity = false), or set `assertion`",
            ));
        }
        let issuer = secure_url(&self.issuer).map_err(|error| with_context("the issuer", error))?;
        let endpoint = match &self.token_url {
            Some(url) => {
                Endpoint::Configured(secure_url(url).map_err(|error| with_context("token_url", error))?)
            }
            None => {
                let tls = ServerTls::new(&self.tls, &issuer, None)?.presenting(None);
                let fetcher = Fetcher::with_config(tls, limits, &issuer, 0);
                Endpoint::Discovered(Box::new(Discovery {
                    issuer: issuer.clone(),
                    fetcher,
                    found: Mutex::default(),
                }))
            }
        };
        let first = if let Endpoint::Configured(url) = &endpoint { url } else { &issuer };
        if self.assertion.is_none() && self.token_url.is_some() && first.scheme() != "https" {
            return Err(ConfigError::new("token_url is not https, so it cannot see our certificate"));
        }
        // An issuer takes an empty one for a request for all that we may have.
        if self.scopes.iter().any(|scope| scope.trim().is_empty()) {
            return Err(ConfigError::new("a scope is empty"));
        }
        let scope = (!self.scopes.is_empty()).then(|| self.scopes.join(" "));
        let fields = [
            ("client_id", self.client_id),
            ("scope", scope),
            ("resource", self.resource),
            ("audience", self.audience),
        ];
        Ok(OAuthGrant {
            issuer: self.issuer,
            tls: ServerTls::new(&self.tls, first, identity)?,
            endpoint,
            identity: identity.cloned(),
            assertion: self.assertion.map(|assertion| assertion.start(limits)).transpose()?,
            fields: fields.into_iter().filter_map(|(name, value)| Some((name, value?))).collect(),
            dpop: self.uses_dpop.then(DpopKey::generate).transpose()?,
            nonce: Nonce::default(),
            limits: limits.clone(),
        })
    }
}

impl OAuthGrant {
    pub(super) fn scheme(&self) -> Scheme {
        if self.dpop.is_some() { Scheme::Dpop } else { Scheme::Bearer }
    }

    /// With a user's token it is a token exchange (RFC 8693).
    pub(super) async fn request(
        &self,
        certificate: Option<&OwnCertificate>,
        user_token: Option<&str>,
        clock: &Clock,
    ) -> Result<Issued, CallError> {
        let url = self.token_url().await?;
        let fetcher = Fetcher::with_config(self.tls.presenting(certificate), &self.limits, &url, 0);
        let mut issued = self.post(&fetcher, &url, user_token, clock).await;
        // The refusal has brought the nonce (RFC 9449, section 8).
        if self.dpop.is_some()
            && issued.as_ref().is_err_and(|error| error.oauth_error() == Some("use_dpop_nonce"))
        {
            issued = self.post(&fetcher, &url, user_token, clock).await;
        }
        // An endpoint that answers in OAuth's terms is still the right one.
        if let (Err(error), Endpoint::Discovered(discovery)) = (&issued, &self.endpoint)
            && error.oauth_error().is_none()
        {
            *lock(&discovery.found) = None;
        }
        issued
    }

    async fn post(
        &self,
        fetcher: &Fetcher,
        url: &Url,
        user_token: Option<&str>,
        clock: &Clock,
    ) -> Result<Issued, CallError> {
        let mut form = match user_token {
            None => vec![("grant_type", "client_credentials")],
            Some(token) => vec![
                ("grant_type", TOKEN_EXCHANGE),
                ("subject_token", token),
                ("subject_token_type", ACCESS_TOKEN),
            ],
        };
        form.extend(self.fields.iter().map(|(name, value)| (*name, value.as_str())));
        let assertion = match &self.assertion {
            Some(source) => Some(source.get(&self.issuer).await?),
            None if url.scheme() == "https" => None,
            None => {
                return Err(CallError::no_token(
                    "the token endpoint is not https, so it cannot see our certificate",
                ));
            }
        };
        form.extend(
            assertion
                .iter()
                .flat_map(|jwt| [("client_assertion_type", JWT_SPIFFE), ("client_assertion", jwt)]),
        );
        let without_query = url.as_str().split(['?', '#']).next().unwrap_or_default();
        let proof = ProofOf {
            method: &Method::POST,
            url: without_query,
            token_hash: None,
            nonce: &self.nonce,
            now: clock.now(),
        };
        let proof = self.dpop.as_ref().map(|key| key.sign(&proof)).transpose()?;
        let headers = Vec::from_iter(proof.as_deref().map(|proof| ("dpop", proof)));
        let response = fetcher.exchange(url, &headers, Some(&form)).await.map_err(CallError::of_fetch)?;
        self.nonce.take_from(response.headers());
        Issued::parse(url, &form, &response, self.scheme())
    }

    async fn token_url(&self) -> Result<Url, CallError> {
        let discovery = match &self.endpoint {
            Endpoint::Configured(url) => return Ok(url.clone()),
            Endpoint::Discovered(discovery) => discovery,
        };
        if let Some(url) = lock(&discovery.found).clone() {
            return Ok(url);
        }
        let (place, body) =
            discovery.fetcher.get_metadata(&discovery.issuer, None).await.map_err(CallError::of_fetch)?;
        let url =
            self.endpoint_in(&body).map_err(|why| CallError::no_token(format_args!("{place}: {why}")))?;
        Ok(lock(&discovery.found).insert(url).clone())
    }

    fn endpoint_in(&self, metadata: &[u8]) -> Result<Url, axess_core::BoxError> {
        let metadata = Value::Object(json::parse_object(decode_answer(metadata)?.as_bytes())?);
        // RFC 8414, section 3.3. Otherwise another issuer could be sent a JWT-SVID that is good at this one.
        let named = metadata.member("issuer").and_then(Value::as_str).ok_or("it has no `issuer`")?;
        if named != self.issuer {
            return Err(format!(
                "it is that of the issuer {}, and the config expects {}",
                quote(named),
                quote(&self.issuer)
            )
            .into());
        }
        let url = select_endpoint(None, &metadata, "token_endpoint", self.identity.as_ref())
            .ok_or("it has no `token_endpoint`")?;
        // An issuer on the network must not point us at a plain server on this machine.
        Ok(if https_url(&self.issuer).is_ok() { https_url(url) } else { secure_url(url) }?)
    }
}
