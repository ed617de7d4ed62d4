//! The settings for calling one workload.

use std::sync::Arc;

use axess_core::{Clock, ConfigError, Limits, error::with_context};
use axess_trust::{Identity, TlsClient, tls::client::ClientSettings};

use super::{
    assertion::Assertion,
    credentials::Sources,
    entra::Entra,
    exchanges::Exchanges,
    grant::Grant,
    layer::CallLayer,
    oauth::OAuth,
    origin::{Destination, Origin},
    tls::ServerTls,
};

/// Another workload, and how we prove to it who we are.
///
/// ```
/// use axess::{
///     call::{Callee, OAuth},
///     trust::TlsClient,
/// };
///
/// # let ca = axess_testkit::Ca::new("prod.example.com");
/// # let (trust, identity) = (ca.trust(), ca.svid("/billing").identity());
/// let tls = TlsClient::spiffe(&trust, "spiffe://prod.example.com/ledger".parse()?).identity(&identity);
/// let oauth = OAuth::new("https://login.example.com").tls(TlsClient::private_ca(ca.pem())).scope("read");
/// let ledger = Callee::new("https://ledger.example.com").tls(tls).oauth(oauth).build()?.client();
/// # Ok::<_, axess::BoxError>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Callee {
    url: String,
    mtls_url: Option<String>,
    tls: TlsClient,
    token: Option<TokenSource>,
    allows_plain_http: bool,
    clock: Clock,
    limits: Limits,
}

#[derive(Clone, Debug)]
enum TokenSource {
    OAuth(OAuth),
    Entra(Entra),
    JwtSvid(Assertion, String),
}

impl Callee {
    /// `url` is its origin, such as `https://ledger.example.com`. No request goes anywhere else.
    pub fn new(url: impl Into<String>) -> Self {
        Self {
            url: url.into(),
            mtls_url: None,
            tls: TlsClient::web_pki(),
            token: None,
            allows_plain_http: false,
            clock: Clock::system(),
            limits: Limits::default(),
        }
    }

    /// How it is checked, and the identity that we present to it. The default is the web PKI, and no identity.
    pub fn tls(self, tls: TlsClient) -> Self {
        Self { tls, ..self }
    }

    /// The origin that is called in place of `url` if we have an identity. Google's APIs have such a twin.
    pub fn mtls_url(self, url: impl Into<String>) -> Self {
        Self { mtls_url: Some(url.into()), ..self }
    }

    /// Sends tokens from an OAuth issuer. It replaces any other source of tokens.
    pub fn oauth(self, oauth: OAuth) -> Self {
        Self { token: Some(TokenSource::OAuth(oauth)), ..self }
    }

    /// Sends tokens from Microsoft Entra. It replaces any other source of tokens.
    pub fn entra(self, entra: Entra) -> Self {
        Self { token: Some(TokenSource::Entra(entra)), ..self }
    }

    /// Sends a JWT-SVID for `audience` as the token, with no issuer between. It replaces any other source of tokens.
    pub fn jwt_svid(self, source: Assertion, audience: impl Into<String>) -> Self {
        Self { token: Some(TokenSource::JwtSvid(source, audience.into())), ..self }
    }

    /// Allows an `http` URL that is not on this machine. It is for a mesh whose proxy adds the TLS.
    pub fn danger_allow_plain_http(self) -> Self {
        Self { allows_plain_http: true, ..self }
    }

    /// Sets the clock by which tokens are renewed.
    pub fn clock(self, clock: Clock) -> Self {
        Self { clock, ..self }
    }

    /// Sets `fetch_timeout`, for a token request and for a connection to the callee, and `document_bytes`.
    pub fn limits(self, limits: Limits) -> Self {
        Self { limits, ..self }
    }

    /// Checks the settings. Nothing connects before the first call.
    pub fn build(self) -> Result<CallLayer, ConfigError> {
        self.limits.validate()?;
        let identity = ClientSettings::of(&self.tls).identity.as_ref();
        let destination = self.destination(identity)?;
        let origin = &destination.origin;
        if !origin.is_https() && ClientSettings::of(&self.tls).has_own_server_check() {
            return Err(ConfigError::new(format!(
                "{} is not https, so it cannot be checked by `server_id` or `ca_file`",
                origin.as_str()
            )));
        }
        // It would get a token that is bound to a certificate which it never sees.
        if !origin.is_https() && identity.is_some() {
            return Err(ConfigError::new(format!(
                "{} is not https, so it cannot see our certificate; use https, or present no identity",
                origin.as_str()
            )));
        }
        let tls = ServerTls::new(&self.tls, origin.url(), identity)?;
        let grant = match self.token {
            None => None,
            Some(TokenSource::OAuth(oauth)) => {
                Some(Grant::OAuth(oauth.start(identity, &self.limits)?.into()))
            }
            Some(TokenSource::Entra(entra)) => Some(Grant::Entra(entra.start(&self.limits)?.into())),
            Some(TokenSource::JwtSvid(source, audience)) => {
                Some(Grant::JwtSvid { source: source.start(&self.limits)?, audience })
            }
        };
        let sources = Sources {
            callee: origin.as_str().to_owned(),
            identity: identity.cloned(),
            grant,
            clock: self.clock,
            timeout: self.limits.fetch_timeout,
            exchanges: Exchanges::default(),
        };
        Ok(CallLayer::new(destination, Some(tls), Arc::new(sources)))
    }

    fn destination(&self, identity: Option<&Identity>) -> Result<Destination, ConfigError> {
        let regular =
            Origin::parse(&self.url, self.allows_plain_http).map_err(|error| with_context("url", error))?;
        let Some(mtls_url) = &self.mtls_url else { return Ok(Destination { origin: regular, other: None }) };
        let mtls = Origin::parse(mtls_url, false).map_err(|error| with_context("mtls_url", error))?;
        Ok(match identity {
            Some(_) => Destination { origin: mtls, other: Some(regular) },
            None => Destination { origin: regular, other: Some(mtls) },
        })
    }
}

/// For the test kit: a layer for this callee that sends nothing, and needs none of its files or servers.
pub fn calling_nobody(callee: &Callee) -> Result<CallLayer, ConfigError> {
    let destination = callee.destination(None)?;
    let sources = Sources {
        callee: destination.origin.as_str().to_owned(),
        identity: None,
        grant: None,
        clock: callee.clock.clone(),
        timeout: callee.limits.fetch_timeout,
        exchanges: Exchanges::default(),
    };
    Ok(CallLayer::new(destination, None, Arc::new(sources)))
}
