//! What wrk does, with a client certificate, which wrk cannot present.

use std::{
    fs,
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};

use axess::trust::{Identity, TlsClient};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    task::JoinSet,
};

use crate::compare::CONNECTIONS;

pub fn run(folder: &Path, port: u16, seconds: u64) {
    let [root, own, request] =
        ["root.pem", "client.pem", "mtls.request"].map(|name| fs::read(folder.join(name)).unwrap());
    let config = TlsClient::private_ca(root).identity(&Identity::new(&own, &own).unwrap()).build().unwrap();
    let connector = tokio_rustls::TlsConnector::from(Arc::new(config));
    let (start, mut latencies) = crate::runtime().block_on(async {
        let mut streams = Vec::new();
        for _ in 0..CONNECTIONS {
            let tcp = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
            tcp.set_nodelay(true).unwrap();
            streams.push(connector.connect("localhost".try_into().unwrap(), tcp).await.unwrap());
        }
        let (start, mut connections) = (Instant::now(), JoinSet::new());
        for (mut stream, request) in streams.into_iter().zip(std::iter::repeat(request)) {
            connections.spawn(async move {
                let (mut latencies, mut answer, mut sent) = (Vec::new(), [0; 512], Instant::now());
                while sent < start + Duration::from_secs(seconds) {
                    stream.write_all(&request).await.unwrap();
                    let length = stream.read(&mut answer).await.unwrap();
                    assert!(answer.starts_with(b"HTTP/1.1 200") && answer[..length].ends_with(b"ok"));
                    let now = Instant::now();
                    latencies.push(now - std::mem::replace(&mut sent, now));
                }
                latencies
            });
        }
        (start, connections.join_all().await.concat())
    });
    let elapsed = start.elapsed();
    latencies.sort_unstable();
    println!(
        "result {} {} {} 0",
        latencies.len(),
        elapsed.as_micros(),
        latencies[latencies.len() * 99 / 100].as_micros()
    );
}
