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

use crate::{
    scene::{Scene, path_of},
    server::CONNECTIONS,
};

/// Writes so many clients, which [`run`] takes in turn. Each of their requests names a new invoice.
pub fn write_clients(folder: &Path, scene: &Scene, count: usize) {
    let describe = |caller| {
        let (svid, path) = (scene.svid(caller), path_of(caller, "{id}"));
        let request = format!(
            "GET {path} HTTP/1.1\r\nhost: localhost\r\nauthorization: {}\r\n\r\n",
            scene.bearer(&svid)
        );
        (svid.chain_pem() + svid.key_pem(), request)
    };
    fs::write(
        folder.join("clients.json"),
        serde_json::to_vec(&Vec::from_iter((0..count).map(describe))).unwrap(),
    )
    .unwrap();
}

pub fn run(folder: &Path, port: u16, seconds: u64) {
    let [root, clients] = ["root.pem", "clients.json"].map(|name| fs::read(folder.join(name)).unwrap());
    let clients: Vec<(String, String)> = serde_json::from_slice(&clients).unwrap();
    let (start, mut latencies) = crate::runtime().block_on(async {
        let mut streams = Vec::new();
        for (own, request) in clients.iter().cycle().take(CONNECTIONS) {
            let config = TlsClient::private_ca(root.clone())
                .identity(&Identity::new(own, own).unwrap())
                .build()
                .unwrap();
            let connector = tokio_rustls::TlsConnector::from(Arc::new(config));
            let tcp = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
            tcp.set_nodelay(true).unwrap();
            streams.push((
                connector.connect("localhost".try_into().unwrap(), tcp).await.unwrap(),
                request.clone(),
            ));
        }
        let (start, mut connections) = (Instant::now(), JoinSet::new());
        for (mut stream, request) in streams {
            connections.spawn(async move {
                let (mut latencies, mut answer, mut sent) = (Vec::new(), [0; 512], Instant::now());
                while sent < start + Duration::from_secs(seconds) {
                    let with_id = request.replace("{id}", &fastrand::u64(..).to_string());
                    stream.write_all(with_id.as_bytes()).await.unwrap();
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
