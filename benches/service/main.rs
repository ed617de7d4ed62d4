//! Serves one workload on one thread, with `root.pem` and `jwks` from the current folder.
//!
//! Usage: `service WORKLOAD PORT`. The workload `bare` has no Axess.

use std::fs;

use axess::BoxError;
use axum::serve::ListenerExt;
use tokio::net::TcpListener;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), BoxError> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [name, port] = arguments.as_slice() else { return Err("usage: service WORKLOAD PORT".into()) };
    let mut app = workload::bare();
    if name != "bare" {
        let (root, jwks) = (fs::read_to_string("root.pem")?, fs::read_to_string("jwks")?);
        app = app.layer(workload::behind_envoy(&root, &jwks, workload::cedar_for(name)).layer());
    }
    let listener = TcpListener::bind(("127.0.0.1", port.parse()?)).await?;
    let listener = listener.tap_io(|tcp| tcp.set_nodelay(true).unwrap());
    Ok(axum::serve(listener, app.into_make_service()).await?)
}
