//! Sends hostile but ordinary requests, with real credentials, through the real layer on an axum router.

use std::sync::{Arc, Mutex};

use axess::{AuditRecord, Axess};
use axess_testkit::Svid;
use axum::{Router, body::Body, extract::Request, routing::any};
use serde_json::json;
use tower::ServiceExt;

use super::world::Signers;
use crate::{Project, TOKEN};

/// A method and a path, and perhaps a header.
const REQUESTS: [&str; 26] = [
    "GET /shop/invoices/1",
    "GET /shop/invoices/1?limit=1",
    "GET /shop/invoices/2?limit=1",
    "GET /shop/invoices/%32?limit=9",
    "GET /ops/invoices/1?limit=1",
    "GET /ops/invoices/3?limit=1 host:a.example",
    "GET /web/invoices/3?limit=x",
    "GET /o/of/a/1?limit=1",
    "GET /o/of/a-b/1?limit=1",
    "GET /o/of/a%2Fb/1?limit=1",
    "GET /o/of/a/%FF?limit=1",
    "POST /export",
    "POST /export?limit=1",
    "POST /export?limit=1&limit=9",
    "POST /export?limit=1&q=a&q=b",
    "POST /export?limit=1 host:a..example",
    "GET /files/x/y/a/1?limit=1",
    "GET /files/x/y/a/1/?limit=1",
    "GET /files/x/y/a/../b?limit=1",
    "GET /files/x/y/a//b?limit=1",
    "GET /files/x/y/b?limit=1 x-http-method-override:DELETE",
    "HEAD /files/x/y/b?limit=1",
    "PUT /files/x/y/a/2?limit=1",
    "GET /me/my/own/1?limit=1",
    "GET /me/my/own/../1?limit=1",
    "GET /me/my/own/a?limit=x",
];

/// The headers by which each caller proves who it is.
pub(super) fn callers(signers: &Signers) -> Vec<Vec<(&'static str, String)>> {
    let forwarded = |svid: &Svid| ("x-forwarded-client-cert", svid.xfcc_with_cert());
    let paths = ["shop/sa/web", "shop/sa/job", "shop2/sa/web", "ops/sa/job", "ops/sa/web", "web/sa/web"];
    let mut svids = Vec::from(paths.map(|path| signers.ca.svid(&format!("/ns/{path}"))));
    svids.extend([
        signers.other_ca.svid("/ns/shop/sa/web"),
        signers.partner.svid("/shop/web"),
        signers.partner.svid("/sa/job"),
    ]);
    let mut callers = Vec::from_iter(svids.iter().map(|svid| vec![forwarded(svid)]).chain([Vec::new()]));
    let claims = [
        json!({ "level": 2, "unit": "a" }),
        json!({ "level": "high", "unit": "a" }),
        json!({ "unit": "a" }),
        json!({ "level": 1 }),
    ];
    let issuers =
        claims.iter().map(|claims| (&signers.issuer, claims)).chain([(&signers.other_issuer, &claims[0])]);
    for (issuer, claims) in issuers {
        let token = issuer.token("web", "api").claim("scope", "write");
        let token = claims
            .as_object()
            .unwrap()
            .iter()
            .fold(token, |token, (name, value)| token.claim(name, value.clone()));
        callers.push(vec![("authorization", token.bearer())]);
        callers.push(vec![
            forwarded(&svids[0]),
            ("authorization", token.bound_to(svids[0].thumbprint()).bearer()),
        ]);
    }
    callers
}

/// The audit record of each request of each caller.
pub(super) async fn send_all(
    project: &Project,
    side: &str,
    callers: &[Vec<(&str, String)>],
) -> Vec<AuditRecord> {
    let (name, records) = (format!("{side}.toml"), Arc::new(Mutex::new(Vec::new())));
    let axess = Axess::from_file(project.0.path().join(&name)).await.unwrap();
    let config = project.read(&name);
    let mut paths =
        Vec::from_iter(config.split("path = '").skip(1).filter_map(|rest| rest.split('\'').next()));
    paths.dedup();
    let sink = records.clone();
    let layer = axess.layer().audit(move |event| sink.lock().unwrap().push(event.to_record()));
    let router =
        paths.into_iter().fold(Router::new(), |router, path| router.route(path, any(""))).layer(layer);
    for (line, headers) in REQUESTS.iter().flat_map(|line| callers.iter().map(move |headers| (line, headers)))
    {
        let words = Vec::from_iter(line.split(' '));
        let own = words.get(2).and_then(|header| header.split_once(':'));
        let headers = headers
            .iter()
            .map(|(name, value)| (*name, value.as_str()))
            .chain(own)
            .chain([("x-terminator-token", TOKEN)]);
        let request = Request::builder().method(words[0]).uri(words[1]);
        let request = headers.fold(request, |request, (name, value)| request.header(name, value));
        router.clone().oneshot(request.body(Body::empty()).unwrap()).await.unwrap();
    }
    let records = std::mem::take(&mut *records.lock().unwrap());
    assert_eq!(records.len(), REQUESTS.len() * callers.len());
    records
}
