//! Bundles, revocation lists and our own SVIDs from the SPIFFE Workload API.

mod bundles;
mod crls;
mod stream;

use std::sync::{Arc, Mutex, Weak};

use axess_core::{
    Clock, ConfigError, ConfigErrorKind,
    error::{caused_by, with_causes},
    sync::lock,
};
use axess_reload::{feeder::DEFAULT_MAX_STALE, reloadable::Reloadable};
use futures_util::{Stream, TryStreamExt};
use rustls_pki_types::PrivatePkcs8KeyDer;
use spiffe::{WorkloadApiClient, X509Svid, transport::Endpoint};
use stream::{ANSWER_TIMEOUT, StreamEnd};

use crate::{
    bundle::Bundles,
    domain::BundleSources,
    identity::{Identity, OwnCertificate, set_certificate, without_certificate},
    x509::loaded_crls::CrlSource,
};

/// The SPIFFE Workload API, such as a SPIRE agent's socket.
///
/// Nothing connects until a store or an identity uses it. Streams reconnect with back-off, and
/// the last bundles serve for 24 hours meanwhile. `PermissionDenied` withdraws all that they gave.
///
/// ```no_run
/// use axess::trust::{Trust, TrustStore, WorkloadApi};
///
/// # #[tokio::main] async fn main() -> Result<(), axess::BoxError> {
/// let agent = WorkloadApi::new("unix:///run/spire/agent.sock")?;
/// let trust = Trust::builder().store(TrustStore::new("prod.example.com".parse()?).workload_api(&agent)).build()?;
/// let identity = agent.identity()?;
/// // Both load in the background. Until they have, callers get 503.
/// trust.ready().await;
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct WorkloadApi {
    endpoint: Endpoint,
    /// All stores share one pair of streams, which ends with the last of them.
    bundles: Arc<Mutex<BundleStreams>>,
}

#[derive(Default)]
struct BundleStreams {
    x509: Weak<Reloadable<Bundles>>,
    jwt: Weak<Reloadable<Bundles>>,
    crls: Weak<CrlSource>,
}

impl WorkloadApi {
    /// The API at `unix:///absolute/path` or `tcp://IP:port`.
    pub fn new(address: &str) -> Result<Self, ConfigError> {
        let endpoint = Endpoint::parse(address).map_err(|error| {
            ConfigError::new(format!("{address:?} is not unix:///absolute/path or tcp://IP:port: {error}"))
        })?;
        Ok(Self { endpoint, bundles: Arc::default() })
    }

    /// The API at `SPIFFE_ENDPOINT_SOCKET`.
    pub fn from_env() -> Result<Self, ConfigError> {
        let address = std::env::var("SPIFFE_ENDPOINT_SOCKET");
        Self::new(&address.map_err(|_| {
            ConfigError::new("SPIFFE_ENDPOINT_SOCKET is not set; set it, or give the Workload API's address")
        })?)
    }

    /// Streams our own default X.509-SVID. It needs a tokio runtime.
    pub fn identity(&self) -> Result<Identity, ConfigError> {
        let identity = without_certificate();
        let endpoint = self.endpoint.clone();
        let open = move || open_svids(endpoint.clone());
        // The certificate has its own expiry, so it needs no `max_stale`.
        stream::follow(&identity.0, None, open, set_svid)?;
        Ok(identity)
    }

    /// Asks for a JWT-SVID of our own, to present to `audience`.
    pub async fn jwt_svid(&self, audience: &str) -> Result<String, axess_core::BoxError> {
        let fetch = async {
            let client = WorkloadApiClient::connect(self.endpoint.clone()).await?;
            client.fetch_jwt_token([audience], None).await
        };
        let answer = tokio::time::timeout(ANSWER_TIMEOUT, fetch).await?;
        Ok(answer.map_err(|error| caused_by(ConfigErrorKind::Network, with_causes(&error), error))?)
    }

    /// The streams of bundles. They start with the first store that asks.
    pub(crate) fn bundles(&self, clock: &Clock) -> Result<BundleSources, ConfigError> {
        let mut running = lock(&self.bundles);
        if let (Some(x509), Some(jwt)) = (running.x509.upgrade(), running.jwt.upgrade()) {
            return Ok(BundleSources { x509, jwt, crls: running.crls.upgrade(), is_fixed: false });
        }
        let x509 = Reloadable::new("Workload API X.509 bundles", clock);
        let jwt = Reloadable::new("Workload API JWT bundles", clock);
        let crls = crls::new_agent_source(clock);
        *running = BundleStreams {
            x509: Arc::downgrade(&x509),
            jwt: Arc::downgrade(&jwt),
            crls: Arc::downgrade(&crls),
        };
        let (endpoint, max_stale) = (self.endpoint.clone(), Some(DEFAULT_MAX_STALE));
        let open = move || bundles::open_x509(endpoint.clone());
        let lists = crls.clone();
        stream::follow(&x509, max_stale, open, move |target, response| {
            bundles::set_x509(target, &lists, response)
        })?;
        let endpoint = self.endpoint.clone();
        let open = move || bundles::open_jwt(endpoint.clone());
        stream::follow(&jwt, max_stale, open, bundles::set_jwt)?;
        Ok(BundleSources { x509, jwt, crls: Some(crls), is_fixed: false })
    }
}

async fn open_svids(
    endpoint: Endpoint,
) -> Result<impl Stream<Item = Result<X509Svid, StreamEnd>>, StreamEnd> {
    let svids = WorkloadApiClient::connect(endpoint).await?.stream_x509_svids().await?;
    Ok(svids.map_err(StreamEnd::from))
}

fn set_svid(own: &Reloadable<OwnCertificate>, svid: X509Svid) -> Result<(), ConfigError> {
    let chain = svid.cert_chain().iter().map(|certificate| certificate.as_bytes().to_vec().into()).collect();
    let key = PrivatePkcs8KeyDer::from(svid.private_key().as_bytes().to_vec());
    set_certificate(own, chain, key.into())
}

axess_core::opaque_debug!(WorkloadApi);
