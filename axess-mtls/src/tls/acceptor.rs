//! Our TLS server for the axum-server crate.

use std::{
    io,
    sync::Arc,
    task::{Context, Poll},
};

use axess_core::{ConfigError, sync::BoxFuture};
use axess_trust::Trust;
use axum::extract::ConnectInfo;
use tokio::net::TcpStream;
use tower_service::Service;

use super::{intake::Intake, settings::Tls, socket::Socket, stream::Stream};
use crate::connection::Connection;

/// What [`Listener`](crate::Listener) does, as an acceptor for the axum-server crate.
///
/// It adds the [`Connection`] to each request itself, so serve `app.into_make_service()`.
///
/// ```no_run
/// use axess::tls::{Acceptor, Tls};
///
/// # #[tokio::main] async fn main() -> Result<(), axess::BoxError> {
/// # let ca = axess_testkit::Ca::new("prod.example.com");
/// # let (trust, identity, app) = (ca.trust(), ca.svid("/server").identity(), axum::Router::new());
/// let acceptor = Acceptor::new(Tls::new(identity), &trust)?;
/// let address: std::net::SocketAddr = "127.0.0.1:8443".parse()?;
/// axum_server::bind(address).acceptor(acceptor).serve(app.into_make_service()).await?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Acceptor(Arc<Intake>);

/// The service that an [`Acceptor`] makes for one connection.
#[derive(Clone, Debug)]
pub struct WithConnection<S>(S, Connection);

impl Acceptor {
    /// An acceptor with these settings.
    pub fn new(tls: Tls, trust: &Trust) -> Result<Self, ConfigError> {
        Intake::tls(tls, trust).map(Self)
    }
}

impl<S: Send + 'static> axum_server::accept::Accept<TcpStream, S> for Acceptor {
    type Stream = Stream;
    type Service = WithConnection<S>;
    type Future = BoxFuture<io::Result<(Stream, WithConnection<S>)>>;

    fn accept(&self, tcp: TcpStream, service: S) -> Self::Future {
        let intake = self.0.clone();
        Box::pin(async move {
            let place = intake.admit().await?;
            let stream = intake.open(place, Socket::Tcp(tcp)).await?;
            let service = WithConnection(service, stream.connection().clone());
            Ok((stream, service))
        })
    }
}

impl<S: Service<http::Request<B>>, B> Service<http::Request<B>> for WithConnection<S> {
    type Response = S::Response;
    type Error = S::Error;
    type Future = S::Future;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.0.poll_ready(cx)
    }

    fn call(&mut self, mut request: http::Request<B>) -> S::Future {
        request.extensions_mut().insert(ConnectInfo(self.1.clone()));
        self.0.call(request)
    }
}

axess_core::opaque_debug!(Acceptor);
