//! A service's own config, with the kit's authorities in place of a deployment's.

use std::{collections::BTreeMap, net::SocketAddr, sync::Mutex, time::Duration};

use axess::{
    Axess, Config,
    internal::{Settings, StandIns},
};
use axess_core::{PeerCertChain, SpiffeId, TrustDomain, sync::lock};
use axess_jwt_svid::{dpop::nonce_for, tokens::TokenSettings};
use axess_mtls::{connection::simulated_connection, terminator::RELAY_TOKEN_HEADER};
use axum::extract::ConnectInfo;
use http::request::Builder;

use crate::{
    ca::Ca,
    clock::TestClock,
    dpop::DpopKey,
    headers::forward,
    svid::Svid,
    token::{Jwt, TestIssuer},
};

const GATE_TOKEN: &str = "the test kit's terminator";
const NONCE_KEY: &str = "the-test-kits-own-key-for-dpop-nonces";
const CERTIFICATE_LIFE: Duration = Duration::from_secs(3600);
const TOKEN_LIFE: Duration = Duration::from_secs(300);

/// A service's real config, started for a test. It needs the `config` feature.
///
/// The routes, tenants, policies and rules for tokens are the config's. The kit puts in its own CA for each
/// trust domain, a key for the issuers, a token as the terminator's gate, and a clock. It reads no bundle,
/// key, secret, CRL or ban file, and opens no socket. Used DPoP proofs stay in memory.
///
/// ```no_run
/// use axess_testkit::TestStack;
/// use axum::body::Body;
/// use tower::ServiceExt;
///
/// # fn app(_: &axess::Axess) -> axum::Router { axum::Router::new() }
/// # async fn test() -> Result<(), axess::BoxError> {
/// let kit = TestStack::new(axess::Config::load("axess.toml")?).await;
/// let request = kit.request(&kit.svid("spiffe://prod.example.com/svc/billing"), "GET", "/invoices/42");
/// assert_eq!(app(kit.axess()).oneshot(request.body(Body::empty())?).await?.status(), 200);
/// # Ok(()) }
/// ```
pub struct TestStack {
    axess: Axess,
    clock: TestClock,
    authorities: Authorities,
}

struct Authorities {
    /// Each is made when it is first asked for. One that the config did not ask for is not trusted.
    by_domain: Mutex<BTreeMap<TrustDomain, Ca>>,
    issuer: TestIssuer,
}

impl TestStack {
    /// Starts `config`, with all that your code has added to it. A fault in it panics.
    pub async fn new(config: Config) -> Self {
        let (clock, authorities) =
            (TestClock::new(), Authorities { by_domain: Mutex::default(), issuer: TestIssuer::new("") });
        let settings = Settings::from_config(&config.clock(clock.clock()));
        let started = async { authorities.stand_in_for(settings?)?.start().await };
        let axess = match started.await {
            Ok(axess) => axess,
            // `expect` would print the faults on one line.
            Err(faults) => panic!("the config has faults:\n{faults}"),
        };
        Self { axess, clock, authorities }
    }

    /// The stack, for building your router. Ban a caller through its `trust()`.
    pub fn axess(&self) -> &Axess {
        &self.axess
    }

    /// The clock by which the stack judges, and by which this kit dates its credentials.
    pub fn clock(&self) -> &TestClock {
        &self.clock
    }

    /// An X.509-SVID for this SPIFFE ID, valid for an hour.
    #[track_caller]
    pub fn svid(&self, spiffe_id: &str) -> Svid {
        let now = self.clock.now();
        self.ca_for(spiffe_id).certificate().uri(spiffe_id).valid(now, now + CERTIFICATE_LIFE).issue()
    }

    /// A JWT-SVID for this SPIFFE ID and the config's audience, valid for five minutes.
    #[track_caller]
    pub fn jwt_svid(&self, spiffe_id: &str) -> Jwt {
        let Some(audience) = self.tokens().and_then(TokenSettings::svid_audience) else {
            panic!("the config has no [jwt_svid] table")
        };
        self.dated(self.ca_for(spiffe_id).jwt_svid("", audience).claim("sub", spiffe_id))
    }

    /// A token for the config's audience from the `[[issuer]]` with this `iss`, valid for five minutes.
    ///
    /// Add the claims that the issuer's rules need. An issuer that introspects takes this signed token too.
    #[track_caller]
    pub fn token(&self, issuer: &str, subject: &str) -> Jwt {
        let audience = self.tokens().and_then(|tokens| tokens.issuer_audience(issuer));
        let Some((claim, audience)) = audience else {
            panic!("no [[issuer]] of the config has exactly the URL {issuer:?}")
        };
        self.dated(
            self.authorities.issuer.token(subject, audience).claim("iss", issuer).claim(claim, audience),
        )
    }

    /// A request from the holder of `svid`, or with `None` from a caller that has no certificate.
    ///
    /// It comes as the config expects: on a TLS connection, or in the terminator's headers and through its
    /// gate. It has the `ConnectInfo` of `Axess::serve`, with a loopback address.
    ///
    /// With an SVID it panics if the config has neither. If your own code ends TLS, use [`Svid::request`].
    #[track_caller]
    pub fn request<'a>(&self, svid: impl Into<Option<&'a Svid>>, method: &str, uri: &str) -> Builder {
        let (svid, address) = (svid.into(), SocketAddr::from(([127, 0, 0, 1], 49152)));
        let request = http::Request::builder().method(method).uri(uri).extension(ConnectInfo(address));
        let (request, chain) = match &Settings::of(&self.axess).header_layout() {
            Some(layout) => {
                let mut request = request.header(&layout.gate_header, GATE_TOKEN);
                if layout.has_relay_token {
                    request = request.header(RELAY_TOKEN_HEADER, GATE_TOKEN);
                }
                (forward(request, layout, svid), None)
            }
            None if svid.is_some() && self.axess.tls().is_none() => {
                panic!(
                    "the config has neither [tls] nor [terminator], so no certificate can reach the service"
                )
            }
            None => (request, svid.map(|svid| PeerCertChain::unverified(svid.chain()))),
        };
        request.extension(ConnectInfo(simulated_connection(Some(address), chain)))
    }

    /// Makes `request` that of a DPoP caller: it binds `token` to `key`, and adds it with a new proof.
    ///
    /// The proof is for the request's method and path, so set those first.
    #[track_caller]
    pub fn with_dpop(&self, request: Builder, key: &DpopKey, token: Jwt) -> Builder {
        let (Some(method), Some(uri)) = (request.method_ref(), request.uri_ref()) else {
            panic!("the request has a bad method, URI or header")
        };
        let token = key.bind(token).sign();
        let proof = self.dpop_proof(key, method.as_str(), uri.path(), &token).sign();
        let header =
            self.tokens().and_then(TokenSettings::header_name).unwrap_or(http::header::AUTHORIZATION);
        request.header(header, format!("DPoP {token}")).header("dpop", proof)
    }

    /// The proof that [`with_dpop`](Self::with_dpop) would add, for a test that changes it or sends it twice.
    ///
    /// It has the first of the config's public URLs, the kit's time, and a nonce if the config demands one.
    #[track_caller]
    pub fn dpop_proof(&self, key: &DpopKey, method: &str, path: &str, token: &str) -> Jwt {
        let Some(public_url) = self.tokens().and_then(TokenSettings::public_url) else {
            panic!("the config has no [dpop] table")
        };
        let (url, now) = (format!("{}{path}", public_url.trim_end_matches('/')), self.clock.now());
        let proof = key.proof(method, &url, token).time("iat", now);
        if self.tokens().is_some_and(TokenSettings::demands_nonce) {
            proof.claim("nonce", nonce_for(NONCE_KEY, now))
        } else {
            proof
        }
    }

    fn tokens(&self) -> Option<&TokenSettings> {
        Settings::of(&self.axess).tokens.as_ref()
    }

    #[track_caller]
    fn ca_for(&self, spiffe_id: &str) -> Ca {
        match spiffe_id.parse::<SpiffeId>() {
            Ok(id) => self.authorities.ca(id.trust_domain()),
            Err(error) => {
                panic!("expected a whole SPIFFE ID, such as spiffe://prod.example.com/billing: {error}")
            }
        }
    }

    fn dated(&self, token: Jwt) -> Jwt {
        token.time("iat", self.clock.now()).time("exp", self.clock.now() + TOKEN_LIFE)
    }
}

impl Authorities {
    fn ca(&self, domain: &TrustDomain) -> Ca {
        lock(&self.by_domain).entry(domain.clone()).or_insert_with(|| Ca::new(domain.as_str())).clone()
    }

    fn stand_in_for(&self, settings: Settings) -> Result<Settings, axess::ConfigError> {
        settings.with_stand_ins(&StandIns {
            bundle: &|domain| self.ca(domain).bundle(),
            identity: Ca::new("testkit.example").svid("/service").identity(),
            jwks: self.issuer.jwks(),
            gate_token: GATE_TOKEN,
            nonce_key: NONCE_KEY,
        })
    }
}

axess_core::opaque_debug!(TestStack);
