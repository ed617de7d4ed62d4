//! Our own server: hyper's connections on our listener, with the connect info and a graceful shutdown.

use std::{convert::Infallible, io, pin::pin, time::Duration};

use axess_core::{call::ResponseHeaders, sync::BoxFuture};
use axum::{Router, extract::ConnectInfo, response::Response};
use http::Request;
use hyper::{body::Incoming, service::service_fn};
use hyper_util::{
    rt::{TokioExecutor, TokioIo},
    server::conn::auto::Builder,
};
use tokio::{sync::watch, task::JoinSet};
use tower_service::Service;

use super::{
    http2_limits::{self, Peers},
    listener::Listener,
    stream::Stream,
};
use crate::{closing, connection::Connection, control::Closing};

/// Kubernetes kills a pod 30 seconds after its signal, by default.
const DEFAULT_GRACE: Duration = Duration::from_secs(20);

/// What the server must know of the stack.
pub struct ServeSettings {
    /// Whether the app's layer must be able to cut a WebSocket.
    pub ends_streams: bool,
    /// It decides the limits of a connection.
    pub peers: Peers,
    /// The server serves nothing unless this passes.
    pub start_check: BoxFuture<io::Result<()>>,
    /// It runs for as long as the server does.
    pub background: BoxFuture<()>,
}

impl ServeSettings {
    /// With no check and nothing in the background.
    pub fn new(ends_streams: bool, peers: Peers) -> Self {
        Self { ends_streams, peers, start_check: Box::pin(async { Ok(()) }), background: Box::pin(async {}) }
    }
}

/// The server that `Axess::serve` makes. Await it to run it. Dropping that future cuts its connections.
///
/// ```no_run
/// use std::time::Duration;
///
/// # #[tokio::main] async fn main() -> Result<(), axess::BoxError> {
/// # let (axess, app) = (axess::Axess::from_file("axess.toml").await?, axum::Router::new());
/// # let stop = std::future::pending();
/// let listener = axess.bind("127.0.0.1:8443").await?;
/// axess.serve(listener, app).with_graceful_shutdown(stop).grace_period(Duration::from_secs(10)).await?;
/// # Ok(()) }
/// ```
#[must_use = "a server does nothing until it is awaited"]
pub struct Serve {
    listener: Listener,
    app: Router,
    http: Builder<TokioExecutor>,
    settings: ServeSettings,
    signal: BoxFuture<()>,
    grace: Duration,
}

/// The server for `app`.
pub fn serve(listener: Listener, app: Router, settings: ServeSettings) -> Serve {
    let mut http = Builder::new(TokioExecutor::new());
    http2_limits::apply(&mut http.http2(), settings.peers);
    // A WebSocket over HTTP/2 (RFC 8441) cannot be cut without its neighbours. Without this offer, clients use HTTP/1.1.
    if !settings.ends_streams {
        http.http2().enable_connect_protocol();
    }

    Serve { listener, app, http, settings, signal: Box::pin(std::future::pending()), grace: DEFAULT_GRACE }
}

impl Serve {
    /// Stops when `signal` resolves: it accepts no more, tells each peer to leave, and lets requests finish.
    ///
    /// It does not wait for upgraded connections, such as WebSockets. They run in the handlers' own tasks.
    pub fn with_graceful_shutdown(self, signal: impl Future<Output = ()> + Send + 'static) -> Self {
        Self { signal: Box::pin(signal), ..self }
    }

    /// How long requests may take after the signal. Their connections are then cut. Default 20 seconds.
    pub fn grace_period(self, grace: Duration) -> Self {
        Self { grace, ..self }
    }

    async fn run(self) -> io::Result<()> {
        let Self { mut listener, app, http, settings, mut signal, grace } = self;
        let ServeSettings { peers, start_check, background, .. } = settings;
        start_check.await?;
        // Dropping the set ends its task.
        let _background = JoinSet::from_iter([background]);
        let (mut connections, (stop, stopping)) = (JoinSet::new(), watch::channel(()));
        loop {
            tokio::select! {
                (mut stream, _) = axum::serve::Listener::accept(&mut listener) => {
                    if peers == (Peers::Checks { is_gate_enforced: true }) {
                        stream.hold_back_stranger();
                    }
                    connections.spawn(serve_connection(stream, app.clone(), http.clone(), stopping.clone(), grace));
                }
                Some(_) = connections.join_next() => {}
                () = &mut signal => break,
            }
        }
        drop((listener, stop));
        let finishing = async { while connections.join_next().await.is_some() {} };
        if tokio::time::timeout(grace, finishing).await.is_err() {
            axess_core::log!(warn, count = connections.len(), "cutting connections that are still open");
            connections.shutdown().await;
        }
        Ok(())
    }
}

impl IntoFuture for Serve {
    type Output = io::Result<()>;
    type IntoFuture = BoxFuture<io::Result<()>>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.run())
    }
}

/// `stopping` closes when the server stops.
async fn serve_connection(
    stream: Stream,
    app: Router,
    http: Builder<TokioExecutor>,
    mut stopping: watch::Receiver<()>,
    grace: Duration,
) {
    let (connection, control) = (stream.connection().clone(), stream.control().clone());
    let service = service_fn(move |request| answer(app.clone(), connection.clone(), request));
    let mut serving = pin!(http.serve_connection_with_upgrades(TokioIo::new(stream), service));
    let (mut is_stopping, mut is_hyper_closing) = (false, false);
    let outcome = loop {
        tokio::select! {
            biased;
            outcome = &mut serving => break outcome,
            _ = stopping.changed(), if !is_stopping => {
                is_stopping = true;
                control.spawn(closing::shut_down(control.clone(), grace));
            }
            // The stream can only ask the peer to leave. hyper also refuses its further requests.
            () = control.reached(Closing::WhileBusy), if !is_hyper_closing => {
                is_hyper_closing = true;
                // The stream closes a quiet connection itself, in a way that more clients understand.
                if !control.is_quiet() {
                    serving.as_mut().graceful_shutdown();
                }
            }
        }
    };
    if let Err(error) = outcome {
        axess_core::log!(debug, %error, "a connection has failed");
    }
}

async fn answer(
    mut app: Router,
    connection: Connection,
    mut request: Request<Incoming>,
) -> Result<Response, Infallible> {
    let headers = ResponseHeaders {
        closing: connection.closing_header(request.version()),
        ..ResponseHeaders::default()
    };
    // Rate limiters and access logs look for this one.
    if let Some(remote) = connection.remote_addr() {
        request.extensions_mut().insert(ConnectInfo(remote));
    }
    request.extensions_mut().insert(ConnectInfo(connection));
    // A router is always ready.
    let mut response = app.call(request).await?;
    headers.add_to(&mut response);
    Ok(response)
}

axess_core::opaque_debug!(Serve, ServeSettings);
