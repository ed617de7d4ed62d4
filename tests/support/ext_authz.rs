//! Envoy's side of ext_authz, written apart from the server's own messages. Real Envoy is in the interop tests.

use std::collections::BTreeMap;

use axum::{Router, body::Body};
use http::{HeaderMap, HeaderName, Request, Version, request::Builder};
use prost::Message;
use tower::ServiceExt;

use super::Seen;

#[derive(Message)]
struct CheckRequest {
    #[prost(message, required, tag = "1")]
    attributes: Attributes,
}

#[derive(Message)]
pub struct Attributes {
    #[prost(message, required, tag = "1")]
    pub source: Source,
    #[prost(message, optional, tag = "4")]
    pub request: Option<CheckedRequest>,
}

#[derive(Message)]
pub struct Source {
    #[prost(message, optional, tag = "1")]
    address: Option<Address>,
    #[prost(string, tag = "4")]
    pub principal: String,
}

#[derive(Message)]
struct Address {
    #[prost(message, required, tag = "1")]
    socket_address: SocketAddress,
}

#[derive(Message)]
struct SocketAddress {
    #[prost(string, tag = "2")]
    address: String,
}

#[derive(Message)]
pub struct CheckedRequest {
    #[prost(message, required, tag = "2")]
    pub http: Http,
}

#[derive(Message)]
pub struct Http {
    #[prost(string, tag = "2")]
    pub method: String,
    #[prost(btree_map = "string, string", tag = "3")]
    pub headers: BTreeMap<String, String>,
    #[prost(string, tag = "4")]
    pub path: String,
    #[prost(string, tag = "5")]
    host: String,
    #[prost(string, tag = "11")]
    pub body: String,
    #[prost(bytes, tag = "12")]
    pub raw_body: Vec<u8>,
    #[prost(message, optional, tag = "13")]
    pub header_map: Option<RawHeaders>,
}

#[derive(Message)]
pub struct RawHeaders {
    #[prost(message, repeated, tag = "1")]
    pub headers: Vec<Header>,
}

#[derive(Message)]
pub struct Header {
    #[prost(string, tag = "1")]
    key: String,
    #[prost(string, tag = "2")]
    value: String,
    #[prost(bytes, tag = "3")]
    pub raw_value: Vec<u8>,
}

#[derive(Message)]
struct CheckResponse {
    #[prost(message, required, tag = "1")]
    status: Code,
    #[prost(message, required, tag = "2")]
    denied: Denied,
    #[prost(message, required, tag = "3")]
    ok: Allowed,
}

#[derive(Message)]
struct Code {
    #[prost(int32, tag = "1")]
    code: i32,
}

#[derive(Message)]
struct Denied {
    #[prost(message, required, tag = "1")]
    status: Code,
    #[prost(message, repeated, tag = "2")]
    headers: Vec<HeaderOption>,
    #[prost(string, tag = "3")]
    body: String,
}

#[derive(Message)]
struct Allowed {
    #[prost(message, repeated, tag = "2")]
    headers: Vec<HeaderOption>,
    #[prost(string, repeated, tag = "5")]
    headers_to_remove: Vec<String>,
    #[prost(message, repeated, tag = "6")]
    response_headers_to_add: Vec<HeaderOption>,
}

#[derive(Message)]
struct HeaderOption {
    #[prost(message, required, tag = "1")]
    header: Header,
}

/// What Envoy makes of an answer.
pub enum Verdict {
    Allowed { set: HeaderMap, removed: Vec<String>, response_headers: HeaderMap },
    Denied(Seen),
}

impl Source {
    pub fn set_address(&mut self, address: &str) {
        self.address = Some(Address { socket_address: SocketAddress { address: address.into() } });
    }
}

impl Attributes {
    /// The check about a request. `is_raw` is `encode_raw_headers`; without it, repeated headers are joined.
    pub fn of(method: &str, target: &str, headers: &HeaderMap, principal: &str, is_raw: bool) -> Self {
        let mut http = Http {
            method: method.into(),
            path: target.into(),
            host: "api.example.com".into(),
            ..Http::default()
        };
        let own = headers.iter().map(|(name, value)| (name.as_str(), value.to_str().unwrap()));
        for (name, value) in [(":path", target), (":method", method)].into_iter().chain(own) {
            if is_raw {
                let header = Header { key: name.into(), value: String::new(), raw_value: value.into() };
                http.header_map.get_or_insert_default().headers.push(header);
            } else {
                let joined = http.headers.entry(name.into());
                joined.and_modify(|earlier| *earlier = format!("{earlier},{value}")).or_insert(value.into());
            }
        }
        Self {
            source: Source { address: None, principal: principal.into() },
            request: Some(CheckedRequest { http }),
        }
    }

    pub fn http(&mut self) -> &mut Http {
        &mut self.request.as_mut().unwrap().http
    }

    /// Sends the check in `call`, which holds the metadata.
    pub async fn send(self, server: &Router, call: Builder) -> Verdict {
        let message = CheckRequest { attributes: self }.encode_to_vec();
        let frame = [&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat();
        Verdict::of(server, call.body(Body::from(frame)).unwrap()).await
    }
}

impl Verdict {
    pub async fn of(server: &Router, call: Request<Body>) -> Self {
        let response = server.clone().oneshot(call).await.unwrap();
        let frame = axum::body::to_bytes(response.into_body(), usize::MAX).await.unwrap();
        let CheckResponse { status, denied, ok } = CheckResponse::decode(&frame[5..]).unwrap();
        // As in Envoy, this code alone decides.
        if status.code == 0 {
            let [set, response_headers] = [ok.headers, ok.response_headers_to_add].map(header_map);
            return Verdict::Allowed { set, removed: ok.headers_to_remove, response_headers };
        }
        let status = denied.status.code.try_into().unwrap();
        Verdict::Denied(Seen::new(status, header_map(denied.headers), denied.body.as_bytes(), String::new()))
    }
}

pub fn grpc_call() -> Builder {
    Request::post("/envoy.service.auth.v3.Authorization/Check")
        .version(Version::HTTP_2)
        .header("content-type", "application/grpc")
}

fn header_map(options: Vec<HeaderOption>) -> HeaderMap {
    let pair =
        |HeaderOption { header }| (header.key.parse::<HeaderName>().unwrap(), header.value.parse().unwrap());
    options.into_iter().map(pair).collect()
}
