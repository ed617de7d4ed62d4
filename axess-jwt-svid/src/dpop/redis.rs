//! A replay store in Redis. One `SET … NX PX` is the whole check.
//!
//! A background task keeps one connection, which all requests share. While there is none, requests are refused
//! at once, and none of them dials. The `redis` crate speaks the protocol. We open the stream for it, because
//! its own TLS reads rustls's process-wide provider, and cannot present a certificate that rotates.

use std::{
    convert::Infallible,
    io,
    path::PathBuf,
    sync::{Arc, Weak},
    time::Duration,
};

use axess_core::error::fault_in;
use axess_core::{
    BoxError, Clock, ConfigError, async_trait,
    error::{in_setting, with_causes},
    sync::BoxFuture,
};
use axess_reload::{backoff::Backoff, feeder::spawn_feeder, reloadable::Reloadable, source::Source};
use axess_trust::{TlsClient, tls::client::ClientSettings};
use redis::{AsyncConnectionConfig, ErrorKind, RedisConnectionInfo, RedisError, aio::MultiplexedConnection};
use secrecy::{ExposeSecret, SecretString};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpStream, lookup_host},
    sync::watch,
    time::{sleep, timeout},
};
use tokio_rustls::{TlsConnector, rustls::pki_types::ServerName};

use super::{
    horizon::Horizon,
    redis_info::{MayEvict, ServerState},
    redis_url::RedisUrl,
    store::{ProofRecord, ProofUse, ReplayStore, STORE_TIMEOUT},
};
use crate::secret::SecretOrigin;

const KEY_PREFIX: &str = "axess:dpop:";
/// For a whole attempt, and for each address of the host. One address that drops packets must not hide the others.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const ADDRESS_TIMEOUT: Duration = Duration::from_secs(2);
/// The time between two probes of a connection, and the longest wait between two attempts to connect.
const INTERVAL: Duration = Duration::from_secs(1);

/// A Redis server that keeps the used DPoP proofs of all replicas. It needs the `redis` feature.
///
/// Proofs get 503 unless the server's `INFO` says `maxmemory_policy:noeviction`, because it could forget a used one.
///
/// ```
/// use axess::token::{Dpop, Redis};
///
/// let redis = Redis::new("rediss://redis.example.com:6379").password_file("redis.password");
/// let dpop = Dpop::new("https://api.example.com").redis(redis);
/// ```
#[derive(Clone)]
#[must_use]
pub struct Redis {
    url: String,
    password: Option<SecretOrigin>,
    tls: Option<TlsClient>,
}

/// A started [`Redis`].
pub(super) struct RedisStore {
    link: watch::Receiver<Link>,
    /// The connection's state for health, which also owns the background task, and the password.
    pub(super) sources: Vec<Arc<dyn Source>>,
}

enum Link {
    /// The first attempt to connect is under way. Requests wait for it.
    Connecting,
    Up(MultiplexedConnection, Horizon),
    Down(String),
}

/// All that is needed to connect.
struct Dialer {
    url: RedisUrl,
    password: Option<Arc<Reloadable<SecretString>>>,
    tls: Option<(TlsConnector, ServerName<'static>)>,
}

#[derive(Debug, thiserror::Error)]
enum LinkError {
    #[error("cannot connect: {0}")]
    Connect(io::Error),
    #[error(
        "the TLS handshake failed: {0}; check redis_ca_file, and that the server's certificate names this host and is no CA"
    )]
    Handshake(io::Error),
    // The server's own words are left out. One that does not know `AUTH` quotes the password in them.
    #[error("it has refused the login; check the user and the password")]
    Login,
    #[error(transparent)]
    Redis(#[from] RedisError),
    #[error(transparent)]
    MayEvict(#[from] MayEvict),
    #[error("it does not answer")]
    Silent,
    #[error("it has closed the connection")]
    Closed,
}

impl Redis {
    /// The server at `redis://[user@]host[:port][/database]`, or at `rediss://…` for TLS.
    pub fn new(url: impl Into<String>) -> Self {
        Self { url: url.into(), password: None, tls: None }
    }

    /// Logs in with this password.
    pub fn password(self, password: impl Into<String>) -> Self {
        Self { password: Some(SecretOrigin::Given(password.into().into())), ..self }
    }

    /// Like [`password`](Self::password), from a watched file. Each new connection takes its current content.
    pub fn password_file(self, path: impl Into<PathBuf>) -> Self {
        Self { password: Some(SecretOrigin::File(path.into())), ..self }
    }

    /// How to check a `rediss://` server, and which certificate to show it. The default is the web PKI, and none.
    pub fn tls(self, tls: TlsClient) -> Self {
        Self { tls: Some(tls), ..self }
    }

    pub(super) fn start(&self, clock: &Clock) -> Result<RedisStore, ConfigError> {
        let url = RedisUrl::parse(&self.url).map_err(|error| in_setting("dpop.redis_url", error))?;
        if url.user.is_some() && self.password.is_none() {
            return Err(fault_in("dpop.redis_url", "the Redis URL names a user, who needs a password file"));
        }
        let password = self.password.as_ref().map(|origin| origin.load("Redis password", clock)).transpose();
        let password = password.map_err(|error| in_setting("dpop.redis_password_file", error))?;
        let health = Reloadable::<()>::new(format!("replay store {url}"), clock);
        let mut sources: Vec<Arc<dyn Source>> = vec![health.clone()];
        sources.extend(password.iter().map(|password| password.clone() as _));
        let (sender, link) = watch::channel(Link::Connecting);
        let dialer = Arc::new(Dialer { tls: self.connector(&url)?, url, password });
        let (status, clock) = (Arc::downgrade(&health), clock.clone());
        spawn_feeder(&health, None, move || {
            keep_connected(dialer.clone(), sender.clone(), status.clone(), clock.clone())
        })?;
        Ok(RedisStore { link, sources })
    }

    fn connector(&self, url: &RedisUrl) -> Result<Option<(TlsConnector, ServerName<'static>)>, ConfigError> {
        let config = match (url.has_tls, &self.tls) {
            (false, None) => return Ok(None),
            (false, Some(_)) => {
                return Err(fault_in(
                    "dpop.redis_url",
                    "Redis has TLS settings, so its URL must begin with rediss://",
                ));
            }
            (true, None) => ClientSettings::of(&TlsClient::web_pki()).build_for_third_party(),
            (true, Some(tls)) => ClientSettings::of(tls).build_for_third_party(),
        };
        let config = config.map_err(|error| in_setting("dpop.redis_ca_file", error))?;
        let name = ServerName::try_from(url.host.clone())
            .map_err(|_| fault_in("dpop.redis_url", format!("no certificate can name the host of {url}")))?;
        Ok(Some((TlsConnector::from(Arc::new(config)), name)))
    }
}

#[async_trait]
impl ReplayStore for RedisStore {
    async fn record(&self, proof: &ProofRecord) -> Result<ProofUse, BoxError> {
        let mut link = self.link.clone();
        let (mut connection, horizon) =
            match &*link.wait_for(|link| !matches!(link, Link::Connecting)).await? {
                Link::Up(connection, horizon) => (connection.clone(), *horizon),
                Link::Down(error) => return Err(error.as_str().into()),
                Link::Connecting => return Err("it is not connected".into()),
            };
        // The command is never sent again. If only its answer was lost, we would take our own write for a replay.
        if !set_if_absent(&mut connection, proof.id(), proof.keep_for()).await? {
            return Ok(ProofUse::Repeated);
        }
        horizon.check(proof.issued_at)?;
        Ok(ProofUse::First)
    }
}

async fn set_if_absent(
    connection: &mut MultiplexedConnection,
    id: &str,
    life: Duration,
) -> Result<bool, RedisError> {
    let mut command = redis::cmd("SET");
    command.arg(format!("{KEY_PREFIX}{id}")).arg(1).arg("NX").arg("PX").arg(life.as_millis() + 1);
    let answer: Option<String> = command.query_async(connection).await?;
    Ok(answer.is_some_and(|answer| answer == "OK"))
}

/// A write, and not a `PING`. After a failover the old primary still answers, but takes no writes.
///
/// It gives the server's `INFO`.
async fn probe(connection: &mut MultiplexedConnection) -> Result<String, LinkError> {
    let asking = async {
        set_if_absent(connection, "probe", INTERVAL).await?;
        redis::cmd("INFO").arg("all").query_async(connection).await
    };
    Ok(timeout(STORE_TIMEOUT, asking).await.map_err(|_| LinkError::Silent)??)
}

/// Runs until `health` is dropped, which aborts it.
async fn keep_connected(
    dialer: Arc<Dialer>,
    link: watch::Sender<Link>,
    health: Weak<Reloadable<()>>,
    clock: Clock,
) {
    let (mut backoff, mut server) = (Backoff::default(), None);
    loop {
        let attempt = timeout(CONNECT_TIMEOUT, dialer.connect()).await.unwrap_or(Err(LinkError::Silent));
        let error = match attempt {
            // Dropping the driver closes the stream, and fails the requests that still wait on it.
            Ok((connection, driver)) => tokio::select! {
                () = driver => LinkError::Closed,
                Err(error) = share_while_it_works(connection, &mut server, &link, &health, &clock) => error,
            },
            Err(error) => error,
        };
        let was_up = matches!(*link.borrow(), Link::Up(..));
        let advice = if was_up { "" } else { error.advice(dialer.tls.is_some()) };
        let message = format!("{}{advice}", with_causes(&error));
        link.send_replace(Link::Down(message.clone()));
        if was_up {
            backoff = Backoff::default();
        }
        if let Some(health) = health.upgrade() {
            health.fail(message, None);
        }
        sleep(backoff.next(INTERVAL)).await;
    }
}

/// Gives the connection to requests once it has passed a probe, and returns when it fails one.
async fn share_while_it_works(
    mut connection: MultiplexedConnection,
    server: &mut Option<ServerState>,
    link: &watch::Sender<Link>,
    health: &Weak<Reloadable<()>>,
    clock: &Clock,
) -> Result<Infallible, LinkError> {
    let mut is_shared = false;
    loop {
        let info = probe(&mut connection).await?;
        let state = ServerState::read(&info, server.as_ref(), is_shared, clock.now())?;
        link.send_replace(Link::Up(connection.clone(), server.insert(state).horizon));
        if !is_shared && let Some(health) = health.upgrade() {
            health.set(());
        }
        is_shared = true;
        sleep(INTERVAL).await;
    }
}

impl LinkError {
    /// The usual cause, where a connection has never worked. The server does not say it.
    fn advice(&self, has_tls: bool) -> &'static str {
        let is_closed = match self {
            Self::Redis(error) if error.code() == Some("NOAUTH") => return "; set redis_password_file",
            Self::Redis(error) if error.code() == Some("NOPERM") => return "; its user needs +set and +info",
            Self::Redis(error) => error.is_io_error(),
            Self::Closed => true,
            Self::Silent if has_tls => return "; if this port has no TLS, use redis://",
            Self::Silent | Self::Connect(_) | Self::Handshake(_) | Self::Login | Self::MayEvict(_) => false,
        };
        match (is_closed, has_tls) {
            (true, true) => "; if it wants a client certificate, set redis_present_identity",
            (true, false) => "; if this port has TLS, use rediss://",
            (false, _) => "",
        }
    }
}

impl Dialer {
    /// The connection works only while its driver, the second value, is polled.
    async fn connect(&self) -> Result<(MultiplexedConnection, BoxFuture<()>), LinkError> {
        let tcp = self.dial().await.map_err(LinkError::Connect)?;
        tcp.set_nodelay(true).map_err(LinkError::Connect)?;
        match &self.tls {
            Some((connector, name)) => {
                self.log_in(connector.connect(name.clone(), tcp).await.map_err(LinkError::Handshake)?).await
            }
            None => self.log_in(tcp).await,
        }
    }

    async fn dial(&self) -> io::Result<TcpStream> {
        let mut last_error = io::Error::other("the host has no address");
        for address in lookup_host((self.url.host.as_str(), self.url.port)).await? {
            match timeout(ADDRESS_TIMEOUT, TcpStream::connect(address)).await {
                Ok(Ok(tcp)) => return Ok(tcp),
                Ok(Err(error)) => last_error = error,
                Err(elapsed) => last_error = elapsed.into(),
            }
        }
        Err(last_error)
    }

    async fn log_in(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    ) -> Result<(MultiplexedConnection, BoxFuture<()>), LinkError> {
        let mut login =
            RedisConnectionInfo::default().set_db(self.url.database.into()).set_skip_set_lib_name();
        if let Some(user) = &self.url.user {
            login = login.set_username(user);
        }
        if let Some(password) = self.password.as_ref().and_then(|password| password.last()) {
            login = login.set_password(password.expose_secret());
        }
        // Each caller has its own time limit.
        let config = AsyncConnectionConfig::new().set_response_timeout(None);
        match MultiplexedConnection::new_with_config(&login, stream, config).await {
            Ok((connection, driver)) => Ok((connection, Box::pin(driver))),
            Err(error) if error.kind() == ErrorKind::AuthenticationFailed => Err(LinkError::Login),
            Err(error) => Err(error.into()),
        }
    }
}

axess_core::opaque_debug!(Redis);
