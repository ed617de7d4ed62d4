//! The settings of our TLS server.

use std::time::Duration;

use axess_core::{ConfigError, error::combine};
use axess_trust::{Identity, crypto::TlsVersions};

use crate::closing::Timeouts;

/// The settings of a TLS server: TLS 1.3, HTTP/2 and HTTP/1.1, and no session resumption.
///
/// ```
/// use axess::{
///     Axess,
///     tls::{ClientCertificates, Tls},
/// };
///
/// # let ca = axess_testkit::Ca::new("prod.example.com");
/// # let (trust, identity) = (ca.trust(), ca.svid("/server").identity());
/// let tls = Tls::new(identity).client_certificates(ClientCertificates::Verify);
/// let axess = Axess::builder(&trust).tls(tls).build()?;
/// # Ok::<_, axess::ConfigError>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Tls {
    pub(super) identity: Identity,
    pub(super) options: TlsOptions,
}

/// The settings of a [`Tls`] beside its identity. Its methods describe each.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub struct TlsOptions {
    pub clients: ClientCertificates,
    pub versions: TlsVersions,
    pub handshake_timeout: Duration,
    pub max_handshakes: usize,
    pub max_connections: Option<usize>,
    pub timeouts: Timeouts,
}

/// What the handshake does about a client's certificate. Each request is checked in either case.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum ClientCertificates {
    /// Takes any certificate whose key is proved, or none. A bad caller gets a 401 with a reason.
    #[default]
    Request,
    /// Fails the handshake without a trusted X.509-SVID or a registered certificate.
    Verify,
}

impl Tls {
    /// A server that presents `identity`.
    pub fn new(identity: Identity) -> Self {
        Self { identity, options: TlsOptions::default() }
    }

    /// Chooses whether a bad certificate fails the handshake or the request.
    pub fn client_certificates(mut self, clients: ClientCertificates) -> Self {
        self.options.clients = clients;
        self
    }

    /// Also speaks TLS 1.2, which sends the client's certificate in the clear.
    pub fn danger_allow_tls12(mut self) -> Self {
        self.options.versions = TlsVersions::AlsoTls12;
        self
    }

    /// The time for one handshake. Default 10 seconds.
    pub fn handshake_timeout(mut self, handshake_timeout: Duration) -> Self {
        self.options.handshake_timeout = handshake_timeout;
        self
    }

    /// The handshakes under way at once. One more drops the oldest, so that stalled ones keep nobody out. Default 1,024.
    pub fn max_handshakes(mut self, max_handshakes: usize) -> Self {
        self.options.max_handshakes = max_handshakes;
        self
    }

    /// The connections that a listener keeps open. One more drops the oldest that has proved nothing.
    ///
    /// By default all listeners share the process's limit on open files, less a quarter (32 to 4,096) for other uses.
    pub fn max_connections(mut self, max_connections: usize) -> Self {
        self.options.max_connections = Some(max_connections);
        self
    }

    /// How long a connection stays open with no request under way. Default 70 minutes.
    ///
    /// Keep it above your clients' own idle time. A close by the server can cross a request, which then fails.
    pub fn idle_timeout(mut self, idle_timeout: Duration) -> Self {
        self.options.timeouts.idle = idle_timeout;
        self
    }

    /// The time from the first byte of a request to the end of its headers. Default 1 minute.
    pub fn header_timeout(mut self, header_timeout: Duration) -> Self {
        self.options.timeouts.headers = header_timeout;
        self
    }
}

impl TlsOptions {
    /// The two parts of `tls`.
    pub fn split(tls: Tls) -> (Self, Identity) {
        (tls.options, tls.identity)
    }

    /// A server with these options that presents `identity`.
    pub fn presenting(self, identity: Identity) -> Tls {
        Tls { identity, options: self }
    }

    /// Whether a bad certificate fails the handshake.
    pub fn verifies_in_handshake(&self) -> bool {
        self.clients == ClientCertificates::Verify
    }

    /// Checks that each setting is in its range.
    pub fn validate(&self) -> Result<(), ConfigError> {
        let is_zero = [
            ("max_handshakes", self.max_handshakes == 0),
            ("handshake_timeout", self.handshake_timeout.is_zero()),
            ("max_connections", self.max_connections == Some(0)),
            ("idle_timeout", self.timeouts.idle.is_zero()),
            ("header_timeout", self.timeouts.headers.is_zero()),
        ];
        let zeros = is_zero.into_iter().filter(|(_, is_zero)| *is_zero);
        combine(zeros.map(|(name, _)| ConfigError::new(format!("{name} must be more than zero"))))
    }
}

impl Default for TlsOptions {
    fn default() -> Self {
        Self {
            clients: ClientCertificates::default(),
            versions: TlsVersions::Tls13Only,
            handshake_timeout: Duration::from_secs(10),
            max_handshakes: 1024,
            max_connections: None,
            timeouts: Timeouts::default(),
        }
    }
}
