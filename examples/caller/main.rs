//! The other end: a workload that calls a resource server with `axess::call`.
//!
//! It reads URLs from standard input, and prints the status and body of each. See `docs/oauth.md`.

mod options;

use std::{collections::HashMap, process::ExitCode, time::Duration};

use axess::{
    Axess, BoxError,
    call::{Callee, Client, Entra},
    trust::{Identity, TlsClient},
};
use axum::{body::Body, http::Request};
use clap::Parser;
use options::{Options, Way};
use tokio::io::{AsyncBufReadExt, BufReader};

/// Gives the client for a URL.
type Clients = Box<dyn FnMut(&str) -> Result<Client, BoxError>>;

#[tokio::main]
async fn main() -> Result<ExitCode, BoxError> {
    tracing_subscriber::fmt().with_writer(std::io::stderr).with_ansi(false).without_time().init();
    let mut client_for = clients(Options::parse()).await?;
    let (mut lines, mut status) = (BufReader::new(tokio::io::stdin()).lines(), ExitCode::SUCCESS);
    while let Some(url) = lines.next_line().await? {
        let url = url.trim();
        let calling =
            async { tokio::time::timeout(Duration::from_secs(30), get(client_for(url)?, url)).await? };
        match calling.await {
            Ok(answer) => println!("{answer}"),
            Err(error) => {
                println!("error {error}");
                status = ExitCode::FAILURE;
            }
        }
    }
    Ok(status)
}

async fn get(client: Client, url: &str) -> Result<String, BoxError> {
    let (head, body) = client.send(Request::get(url).body(Body::empty())?).await?.into_parts();
    let body = axum::body::to_bytes(body, usize::MAX).await?;
    Ok(format!("{} {}", head.status.as_u16(), String::from_utf8_lossy(&body).trim().replace('\n', " ")))
}

async fn clients(options: Options) -> Result<Clients, BoxError> {
    let tls = options.ca.map_or_else(TlsClient::web_pki, TlsClient::private_ca_file);
    Ok(match options.way {
        Way::Config { file, name } => {
            let client = Axess::from_file(file).await?.callee(&name)?.client();
            Box::new(move |_| Ok(client.clone()))
        }
        Way::X509 { server, cert } => {
            let oauth = server.oauth().tls(tls.clone());
            let tls = tls.identity(&Identity::from_files(&cert, &cert).await?);
            for_each_origin(tls, move |callee| callee.oauth(oauth.clone()))
        }
        Way::Jwt { server, source } => {
            let oauth = server.oauth().tls(tls.clone()).assertion(source.assertion()?);
            for_each_origin(tls, move |callee| callee.oauth(oauth.clone()))
        }
        Way::Entra { token_url, client_id, agent, scope, source } => {
            let entra = Entra::new(token_url, client_id, scope, source.assertion()?).tls(tls.clone());
            let entra = agent.into_iter().fold(entra, Entra::agent);
            for_each_origin(tls, move |callee| callee.entra(entra.clone()))
        }
    })
}

/// A client calls one origin. Whoever types the URLs here chooses who gets a token; a service must not let its callers do that.
fn for_each_origin(tls: TlsClient, with_tokens: impl Fn(Callee) -> Callee + 'static) -> Clients {
    let mut clients = HashMap::<String, Client>::new();
    Box::new(move |url| {
        let origin = reqwest::Url::parse(url)?.origin().ascii_serialization();
        if let Some(client) = clients.get(&origin) {
            return Ok(client.clone());
        }
        let callee = Callee::new(&origin);
        let callee = if origin.starts_with("https:") { callee.tls(tls.clone()) } else { callee };
        let client = with_tokens(callee).build()?.client();
        Ok(clients.entry(origin).or_insert(client).clone())
    })
}
