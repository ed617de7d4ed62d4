//! Our listener for tonic's own server.

use std::io;

use axum::extract::ConnectInfo;
use tonic::transport::server::Connected;

use super::{listener::Listener, stream::Stream};
use crate::connection::Connection;

impl Listener {
    /// Its connections, for `serve_with_incoming` of tonic's own server.
    ///
    /// Do not give that server a TLS config. Behind the Axess layer, `Request::remote_addr` works as usual.
    ///
    /// ```no_run
    /// # #[tokio::main] async fn main() -> Result<(), axess::BoxError> {
    /// # let routes = tonic::service::Routes::default();
    /// let axess = axess::Axess::from_file("axess.toml").await?;
    /// let incoming = axess.bind("127.0.0.1:50051").await?.into_incoming();
    /// tonic::transport::Server::builder().layer(axess.layer()).add_routes(routes).serve_with_incoming(incoming).await?;
    /// # Ok(()) }
    /// ```
    pub fn into_incoming(self) -> impl futures_util::Stream<Item = io::Result<Stream>> + Send + 'static {
        futures_util::stream::unfold(self, async |mut listener| {
            let (stream, _) = axum::serve::Listener::accept(&mut listener).await;
            Some((Ok(stream), listener))
        })
    }
}

impl Connected for Stream {
    type ConnectInfo = ConnectInfo<Connection>;

    fn connect_info(&self) -> ConnectInfo<Connection> {
        ConnectInfo(self.connection().under_tonic())
    }
}
