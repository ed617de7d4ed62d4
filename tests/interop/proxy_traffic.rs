//! Uploads, event streams, WebSockets, escaped paths and forged headers, through each proxy file that we ship.

use std::time::Duration;

use axess::{Axess, workload::Thumbprint};
use axess_testkit::{Ca, Svid};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::{
    authz_programs::*,
    openssl::as_client,
    programs::*,
    proxies::{Ports, Proxy, behind, file_name},
    releases::*,
    support::{net::*, *},
    traffic_service::*,
};

/// Nothing here is slow, so a proxy that takes this long is holding something back.
const PATIENCE: Duration = Duration::from_secs(20);
const UPLOAD_BYTES: usize = 6 << 20;
const FORGED: &str = "forged-by-the-client";
const UPLOAD_ROUTE: &str = r#"
[[cedar.route]]
method = "POST"
path = "/tenants/{tenant}/invoices/{id}"
action = "ReadInvoice"
resource = 'Invoice::"{id}"'
tenant = "{tenant}"
"#;

/// A proxy with one of our files, and all that is behind it.
struct Site {
    release: Release,
    folder: Folder,
    ca: Ca,
    billing: Svid,
    service: Service,
    proxy: Proxy,
    authz: Option<(Authz, Tap)>,
}

fn certificates() -> (Folder, Ca, Svid) {
    let (folder, ca) = (Folder::new(), Ca::new(DOMAIN));
    let (server, billing) = (ca.svid("/server"), ca.svid(BILLING));
    folder.write("bundle.pem", ca.pem());
    folder.write("server-and-key.pem", server.chain_pem() + server.key_pem());
    for (name, svid) in [("server", &server), ("billing", &billing)] {
        folder.write(&format!("{name}.pem"), svid.chain_pem());
        folder.write(&format!("{name}.key"), svid.key_pem());
    }
    (folder, ca, billing)
}

impl Site {
    /// The file of `docs/proxies`, before a service with the Axess layer.
    async fn terminating(release: Release, edit: impl Fn(String) -> String) -> Self {
        let ((folder, ca, billing), product) = (certificates(), release.product);
        let axess = Axess::from_file(folder.write("axess.toml", behind(product, &folder))).await.unwrap();
        let service = Service::behind_the_layer(&axess).await;
        let file = edit(project_file(&format!("docs/proxies/{}", file_name(product))));
        let proxy = Proxy::start(release, &file, &folder, &service.server).await;
        Self { release, folder, ca, billing, service, proxy, authz: None }
    }

    /// The file of `examples/authz`, before a service with no Axess code. `first_lines` go into the config.
    async fn asking(release: Release, first_lines: &str, edit: impl Fn(String) -> String) -> Self {
        let ((folder, ca, billing), product) = (certificates(), release.product);
        folder.write("authz.toml", format!("{first_lines}\n{}{UPLOAD_ROUTE}", example_config(product)));
        folder.write("authz.cedar", example_file("authz.cedar"));
        let authz = Authz::start(&folder, "authz --config authz.toml --listen 127.0.0.1:0").await;
        let (service, tap) = (Service::plain().await, Tap::before(authz.address()).await);
        let ports = Ports { proxy: free_port(), service: service.server.address.port(), authz: tap.port };
        let proxy = Proxy::asking(release, &edit(example_file(file_name(product))), &folder, ports).await;
        Self { release, folder, ca, billing, service, proxy, authz: Some((authz, tap)) }
    }

    fn url(&self, path: &str) -> String {
        format!("{}{path}", self.proxy.url.trim_end_matches('/'))
    }

    async fn ask_as_billing(&self, options: &str, path: &str, headers: &[(&str, &str)]) -> Seen {
        curl(&self.folder, &format!("{} {options} {}", as_client("billing"), self.url(path)), headers).await
    }

    /// The headers by which the proxy tells Axess who is calling, and that it is the proxy.
    fn terminator_headers(&self) -> Vec<&'static str> {
        let identity: &[_] = match self.release.product {
            "nginx" | "apache" => &["ssl-client-cert", "ssl-client-verify"],
            "haproxy" => &["x-ssl-client-der", "x-ssl-client-chain-der", "x-ssl-client-verify"],
            "caddy" => &["x-client-cert"],
            "traefik" => &["x-forwarded-tls-client-cert"],
            _ => &[XFCC],
        };
        [identity, &["x-terminator-token"]].concat()
    }

    async fn uploads_arrive_whole(&self) {
        let mut content = vec![0; UPLOAD_BYTES];
        fastrand::fill(&mut content);
        let digest = Thumbprint::of(&content).to_string();
        self.folder.write("upload", content);
        // With `--http2`, curl takes HTTP/1.1 from a proxy that offers nothing else.
        for protocol in ["--http1.1", "--http2"] {
            for headers in [&[][..], &[("transfer-encoding", "chunked")]] {
                let options = format!("{protocol} --data-binary @upload");
                let seen = self.ask_as_billing(&options, UPLOAD, headers).await;
                assert_eq!(seen.body, digest, "{protocol} {headers:?}: {seen:?}");
            }
        }
    }

    /// curl waits for `100 Continue` before a large body. Most clients do not, and so fill the proxy's first buffer.
    async fn an_upload_that_comes_with_its_head_arrives(&self) {
        let content = vec![0; 100_000];
        // This one is as large as a certificate with an RSA key.
        let names = (0..20).fold(self.ca.certificate(), |large, number| {
            large.dns(&format!("billing-{number}.shop.svc.cluster.local"))
        });
        let large = names.uri(self.ca.id(BILLING)).issue();
        for _ in 0..10 {
            let request = client(&self.ca, Some(&large)).post(self.url(UPLOAD)).body(content.clone());
            assert_eq!(fetch(request).await.body, Thumbprint::of(&content).to_string());
        }
    }

    async fn a_large_response_header_arrives(&self) {
        let seen = fetch(client(&self.ca, Some(&self.billing)).get(self.url(COOKIE))).await.is("ok");
        assert_eq!(seen.headers["set-cookie"].len(), COOKIE_BYTES);
    }

    /// A proxy may answer this itself, with the request as it would have passed it on.
    async fn a_trace_does_not_show_the_gate_token(&self) {
        let request =
            client(&self.ca, None).request(http::Method::TRACE, self.url("/")).header("max-forwards", "0");
        let answer = request.send().await.unwrap().text().await.unwrap();
        assert!(!answer.contains(GATE), "{answer}");
    }

    async fn a_refused_upload_gets_its_reason(&self) {
        self.folder.write("upload", vec![0; UPLOAD_BYTES]);
        let other_tenants = UPLOAD.replace("acme", "globex");
        self.ask_as_billing("--http1.1 --data-binary @upload", &other_tenants, &[]).await.is("forbidden");
    }

    /// Returns once the first event is there. The service ends the stream only when it is told to.
    async fn open_events(&self, protocols: &[&str]) -> reqwest::Response {
        let mut tls = tls_as(&self.ca, Some(&self.billing.identity())).build().unwrap();
        tls.alpn_protocols = protocols.iter().map(|name| name.as_bytes().into()).collect();
        let client = reqwest::Client::builder().no_proxy().tls_backend_preconfigured(tls).build().unwrap();
        let opening = async {
            let mut response = client.get(self.url(EVENTS)).send().await.unwrap();
            assert_eq!(response.chunk().await.unwrap().unwrap(), FIRST_EVENT);
            response
        };
        tokio::time::timeout(PATIENCE, opening).await.expect("the proxy holds the first event back")
    }

    async fn finish_events(&self, response: reqwest::Response) {
        self.service.send_last_event();
        assert_eq!(response.text().await.expect("the proxy has cut the event stream"), LAST_EVENT);
    }

    fn websocket_request(&self, svid: Option<&Svid>) -> reqwest::RequestBuilder {
        let request = client(&self.ca, svid).get(self.url(SOCKET));
        // This is Firefox's `Connection`.
        let request = request.header("connection", "keep-alive, Upgrade").header("upgrade", "websocket");
        request.header("sec-websocket-version", "13").header("sec-websocket-key", WEBSOCKET_KEY)
    }

    async fn open_websocket(&self) -> reqwest::Upgraded {
        let response = self.websocket_request(Some(&self.billing)).send().await.unwrap();
        assert_eq!(response.status(), 101, "the WebSocket has not opened");
        response.upgrade().await.unwrap()
    }

    async fn streams_flow(&self) {
        for protocols in [&["http/1.1"][..], &["h2", "http/1.1"]] {
            self.finish_events(self.open_events(protocols).await).await;
        }
        exchange_frames(self.open_websocket().await).await;
        fetch(self.websocket_request(None)).await.is("no_credential");
    }

    /// After that upgrade the proxy would only copy bytes, and the client could write any request and any header.
    async fn no_upgrade_to_http2_is_passed_on(&self) {
        self.service.take_requests();
        let headers =
            [("connection", "upgrade, http2-settings"), ("upgrade", "h2c"), ("http2-settings", "AAMAAABk")];
        let seen = self.ask_as_billing("--http1.1", "/", &headers).await;
        // Traefik cannot remove a header for only some of its values, so no router of ours takes this request.
        seen.is(if self.release.product == "traefik" { "404" } else { "ok" });
        self.ask_as_billing("--http1.1", "/", &[("connection", "upgrade"), ("upgrade", "websocket, h2c")])
            .await;
        for request in self.service.take_requests() {
            assert_eq!(request.headers.get("upgrade"), None);
        }
    }

    async fn forged_headers_are_removed(&self) {
        let names = [&AXESS_HEADERS[..], &self.terminator_headers()].concat();
        // A sidecar keeps the earlier elements of this header, for relays. `proxies.rs` shows that they gain nothing.
        let is_kept = |name: &str| name == XFCC && self.authz.is_none();
        // Each goes twice, because a proxy may replace only the first.
        let forged: Vec<_> =
            names.iter().filter(|name| !is_kept(name)).flat_map(|name| [(*name, FORGED); 2]).collect();
        self.service.take_requests();
        for protocol in ["--http1.1", "--http2"] {
            self.ask_as_billing(protocol, "/", &forged).await.is("ok");
            curl(&self.folder, &format!("{protocol} {}", self.url("/")), &forged).await;
        }
        let requests = self.service.take_requests();
        assert_eq!(requests.len(), 4);
        for Received { headers, .. } in requests {
            assert!(!format!("{headers:?}").contains(FORGED), "{headers:?}");
        }
    }

    /// Naming a header in `Connection` asks a proxy to drop it (RFC 9110, section 7.6.1).
    async fn a_client_cannot_have_our_headers_dropped(&self) {
        let names =
            [&AXESS_HEADERS[..], &self.terminator_headers(), &["x-forwarded-method", "x-forwarded-uri"]]
                .concat();
        let all_with_upgrade = format!("upgrade, {}", names.join(", "));
        for name in names.into_iter().chain([&*all_with_upgrade]) {
            let mut headers = vec![("connection", name)];
            // A proxy keeps `Connection` for longer in a request to upgrade.
            if name == all_with_upgrade {
                headers.extend([("upgrade", "websocket"), ("sec-websocket-key", WEBSOCKET_KEY)]);
            }
            let seen = self.ask_as_billing("--http1.1", INVOICE, &headers).await;
            assert_eq!(seen.status, 200, "{name}: {seen:?}");
            if self.authz.is_some() {
                let headers = self.service.take_requests().pop().unwrap().headers;
                let values =
                    AXESS_HEADERS.map(|name| headers.get(name).map_or("", |value| value.to_str().unwrap()));
                assert_eq!(values, [&self.ca.id(BILLING), "acme", "billing", ""], "{name}");
            }
        }
    }

    /// Axess refuses another spelling of its headers, so a proxy must not hide one from the check alone.
    async fn no_other_spelling_reaches_the_service(&self) {
        for connection in ["keep-alive", "x_axess_user"] {
            let headers = [("x_axess_user", FORGED), ("connection", connection)];
            let seen = self.ask_as_billing("--http1.1", INVOICE, &headers).await;
            assert!(["ok", "invalid_request"].contains(&seen.reason.as_str()), "{seen:?}");
            for Received { headers, .. } in self.service.take_requests() {
                assert!(!headers.contains_key("x_axess_user"), "{connection}");
            }
        }
    }

    /// The check, if there is one, must be about the very path and query that the service gets.
    async fn paths_arrive_as_they_were_sent(&self) {
        let if_normalised =
            |sent, normal| (sent, if self.release.normalises_paths() { normal } else { sent });
        let as_sent = |sent| (sent, sent);
        for (sent, expected) in [
            as_sent("/projects/shop%2Fweb?ref=a%2Fb&next=/c//d"),
            as_sent("/jobs/9:cancel;v=1"),
            if_normalised("/projects/shop%2fweb/%61%20b%3B%25", "/projects/shop%2Fweb/a%20b%3B%25"),
            if_normalised("/files//a", "/files/a"),
            ("/?a=1;b=2", if self.release.product == "traefik" { "/?a=1&b=2" } else { "/?a=1;b=2" }),
        ] {
            self.ask_as_billing("--path-as-is", sent, &[]).await.is("ok");
            let arrived = self.service.take_requests().pop().unwrap().target;
            assert_eq!(arrived, expected);
            if let Some((_, tap)) = &self.authz {
                let check = tap.take_text();
                assert!(check.contains(&arrived), "{arrived} is not in {check}");
            }
        }
    }

    async fn carries_ordinary_traffic(&self) {
        self.uploads_arrive_whole().await;
        self.an_upload_that_comes_with_its_head_arrives().await;
        self.a_large_response_header_arrives().await;
        self.a_trace_does_not_show_the_gate_token().await;
        self.streams_flow().await;
        self.no_upgrade_to_http2_is_passed_on().await;
        self.forged_headers_are_removed().await;
        self.a_client_cannot_have_our_headers_dropped().await;
    }
}

async fn exchange_frames(mut socket: reqwest::Upgraded) {
    let exchanging = async {
        socket.write_all(CLIENT_FRAME).await?;
        socket.flush().await?;
        let mut answer = vec![0; SERVER_FRAME.len()];
        socket.read_exact(&mut answer).await.map(|_| answer)
    };
    let answer = tokio::time::timeout(PATIENCE, exchanging).await.expect("the proxy holds a frame back");
    assert_eq!(answer.expect("the proxy has cut the WebSocket"), SERVER_FRAME);
}

async fn through_the_terminator_file(product: &str) {
    for release in releases(product) {
        let site = Site::terminating(release, |file| file).await;
        site.carries_ordinary_traffic().await;
        site.paths_arrive_as_they_were_sent().await;
    }
}

async fn through_the_authz_file(product: &str) {
    for release in releases(product) {
        let site = Site::asking(release, "", |file| file).await;
        site.carries_ordinary_traffic().await;
        site.no_other_spelling_reaches_the_service().await;
        site.a_refused_upload_gets_its_reason().await;
        // This is about the proxy, so every path has to pass, whatever Axess makes of it.
        let observing = Site::asking(release, "danger_observe_only = true", |file| file).await;
        observing.paths_arrive_as_they_were_sent().await;
    }
}

#[tokio::test]
#[ignore = "needs Envoy"]
async fn envoy_as_a_terminator() {
    through_the_terminator_file("envoy").await;
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn nginx_as_a_terminator() {
    through_the_terminator_file("nginx").await;
}

#[tokio::test]
#[ignore = "needs Caddy"]
async fn caddy_as_a_terminator() {
    through_the_terminator_file("caddy").await;
}

#[tokio::test]
#[ignore = "needs Traefik"]
async fn traefik_as_a_terminator() {
    through_the_terminator_file("traefik").await;
}

#[tokio::test]
#[ignore = "needs HAProxy"]
async fn haproxy_as_a_terminator() {
    through_the_terminator_file("haproxy").await;
}

#[tokio::test]
#[ignore = "needs Apache"]
async fn apache_as_a_terminator() {
    through_the_terminator_file("apache").await;
}

#[tokio::test]
#[ignore = "needs Envoy"]
async fn envoy_asking_axess() {
    through_the_authz_file("envoy").await;
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn nginx_asking_axess() {
    through_the_authz_file("nginx").await;
}

#[tokio::test]
#[ignore = "needs Caddy"]
async fn caddy_asking_axess() {
    through_the_authz_file("caddy").await;
}

#[tokio::test]
#[ignore = "needs Traefik"]
async fn traefik_asking_axess() {
    through_the_authz_file("traefik").await;
}

/// With this flag, Traefik's entry point keeps a client's `x-forwarded-*` headers.
#[tokio::test]
#[ignore = "needs Traefik"]
async fn traefik_removes_forged_headers_from_a_sender_that_it_trusts() {
    let trusting = |file: String| {
        file.replace("--providers", "--entryPoints.mtls.forwardedHeaders.insecure --providers")
    };
    Site::terminating("traefik".into(), trusting).await.forged_headers_are_removed().await;
    Site::asking("traefik".into(), "", trusting).await.forged_headers_are_removed().await;
}

#[tokio::test]
#[ignore = "needs Traefik"]
async fn the_oldest_traefik_takes_both_files_without_being_told_its_version() {
    let (oldest, untold) =
        (releases("traefik").last().unwrap(), |file: String| file.replace("export PROXY_VERSION", "UNUSED"));
    Site::terminating(oldest, untold).await.ask_as_billing("", INVOICE, &[]).await.is("ok");
    Site::asking(oldest, "", untold).await.ask_as_billing("", INVOICE, &[]).await.is("ok");
}

/// nginx would otherwise apply its own default to the check, and answer 503.
#[tokio::test]
#[ignore = "needs nginx"]
async fn nginx_asks_about_any_upload_that_the_services_location_allows() {
    let limiting = |file: String| {
        let file = file.replacen("client_max_body_size 0;", "", 1);
        file.replace("location / {", "location / { client_max_body_size 10m;")
    };
    Site::asking("nginx".into(), "", limiting).await.uploads_arrive_whole().await;
}

/// Users turn the check off for some routes, and Axess then cannot replace the client's headers.
#[tokio::test]
#[ignore = "needs Envoy"]
async fn envoy_removes_forged_headers_where_it_does_not_ask() {
    let filter = "- name: envoy.filters.http.ext_authz";
    let disabling =
        |file: String| file.replace(filter, &format!("{filter}\n                    disabled: true"));
    let site = Site::asking("envoy".into(), "", disabling).await;
    site.forged_headers_are_removed().await;
}

/// By default, Envoy allows 15 seconds for a whole response. Only the passing of that time can show that it is off.
#[tokio::test]
#[ignore = "needs Envoy"]
async fn envoy_lets_streams_outlast_its_default_time_out() {
    let outlast = async |site: Site| {
        let (events, socket) = (site.open_events(&["http/1.1"]).await, site.open_websocket().await);
        tokio::time::sleep(16 * SECOND).await;
        site.finish_events(events).await;
        exchange_frames(socket).await;
    };
    // The connections also reach their age limit meanwhile, which must cut nothing either.
    let aging = |file: String| file.replace("max_connection_duration: 300s", "max_connection_duration: 2s");
    let terminating = Site::terminating("envoy".into(), aging).await;
    let asking = Site::asking("envoy".into(), "", aging).await;
    tokio::join!(outlast(terminating), outlast(asking));
}
