//! The Python service behind the sidecar that Istio generated for a `CUSTOM` policy.

use http::{Request, request::Builder};
use serde_json::{Value, json};

use crate::{
    authz_programs::*,
    istio_capture::Capture,
    istio_client::*,
    meshes::{authz_manifests, documents},
    programs::free_port,
    support::{
        net::{client, fetch},
        *,
    },
};

const TOKEN_GATE: &str = r#"token_file = "/etc/terminator/token""#;

fn invoice() -> Builder {
    Request::get(INVOICE)
}

/// Starts the server as the Deployment does, with `gate` in place of the config's.
async fn start_authz(mesh: &Mesh, gate: &str) -> Authz {
    let manifests = documents(&authz_manifests()).await;
    let deployment = manifests.iter().find(|manifest| manifest["kind"] == "Deployment").unwrap();
    let container = &deployment["spec"]["template"]["spec"]["containers"][0];
    let command = project_file("Dockerfile")
        .lines()
        .find_map(|line| serde_json::from_str::<Value>(line.strip_prefix("CMD ")?).ok());
    assert_eq!(command.as_ref(), Some(&container["args"]));
    let line = container["args"]
        .as_array()
        .unwrap()
        .iter()
        .map(|word| word.as_str().unwrap())
        .collect::<Vec<_>>()
        .join(" ");
    let line = line
        .replace("/etc/axess/", "")
        .replace("0.0.0.0:9191", "127.0.0.1:0")
        .replace("0.0.0.0:9192", "127.0.0.1:0");

    mesh.folder.write("authz.cedar", project_file("examples/authz/istio/authz.cedar"));
    let config = project_file("examples/authz/istio/axess.toml").replace(TOKEN_GATE, gate);
    mesh.write_config(&config.replace("[tenant]", "bundle_file = 'bundle.pem'\n[tenant]"));
    let authz = Authz::start(&mesh.folder, &line).await;
    for probe in ["livenessProbe", "readinessProbe"] {
        let path = container[probe]["httpGet"]["path"].as_str().unwrap();
        fetch(client(&mesh.ca, None).get(authz.admin_url() + path)).await.is("ok");
    }
    authz
}

/// The capture, with the provider's settings and the filter of `ask.yaml` that Istio was not given.
async fn asking_sidecar(mesh: &Mesh) -> Capture {
    let config = documents(&project_file("examples/authz/istio/mesh-config.yaml")).await.remove(0);
    let provider = &config["meshConfig"]["extensionProviders"][0]["envoyExtAuthzGrpc"];
    let on_error = json!({ "code": provider["statusOnError"].as_str().unwrap().parse::<u16>().unwrap() });
    let patch = &documents(&example_file("istio/ask.yaml")).await[1]["spec"]["configPatches"][0]["patch"];
    assert_eq!(patch["operation"], "INSERT_FIRST");
    let capture = Capture::of("custom")
        .change("http_filters", |manager| {
            manager["http_filters"].as_array_mut().unwrap().insert(0, patch["value"].clone())
        })
        .change("inline_string", |keys| keys["inline_string"] = mesh.issuer.jwks().into());
    capture.change("grpc_service", |filter| {
        filter["grpc_service"]["timeout"] = provider["timeout"].clone();
        filter.insert("failure_mode_allow".into(), provider["failOpen"].clone());
        if filter["@type"].as_str().unwrap().contains(".http.") {
            filter.insert("status_on_error".into(), on_error.clone());
        }
    })
}

#[tokio::test]
#[ignore = "needs Envoy, Python and ../shared"]
async fn a_shared_deployment_guards_the_service_and_fails_closed() {
    let mesh = Mesh::new();
    let ((_service, service), mut authz) =
        (python_service(&mesh.folder).await, start_authz(&mesh, TOKEN_GATE).await);
    // No capture has a gRPC port, so the server's own sidecar is one for HTTP with HTTP/2 turned on.
    let options = "envoy.extensions.upstreams.http.v3.HttpProtocolOptions";
    let http2 = json!({ options: { "@type": format!("type.googleapis.com/{options}"), "explicit_http_config": { "http2_protocol_options": {} } } });
    let own_sidecar = Capture::of("strict").change("upstream_bind_config", |cluster| {
        drop(cluster.insert("typed_extension_protocol_options".into(), http2.clone()))
    });
    let own_sidecar = own_sidecar.serving(authz.address()).start(&mesh.folder, "authz").await;
    let capture = asking_sidecar(&mesh).await.serving(service).leading(
        "outbound",
        (own_sidecar.ip, 8080).into(),
        "istio",
    );
    let sidecar = capture.start(&mesh.folder, "orders").await;
    let ask = async |client, request| mesh.over_mtls(client, (&sidecar, 8080), AS_HTTP, request).await;

    for request in [
        invoice(),
        mesh.forging().uri(INVOICE).header("x-axess-workload", ADMIN).header("x-axess-user", "root"),
    ] {
        let seen = ask(&mesh.web, request).await.is("ok");
        assert_eq!(
            seen.body["caller"],
            json!({ "workload": WEB, "tenant": "acme", "service": "web", "user": null })
        );
    }
    ask(&mesh.admin, invoice()).await.is("forbidden");
    // The check comes before the `RequestAuthentication`, so it still has the token.
    let token = mesh.issuer.token("a", API);
    for (holder, reason) in [(&mesh.web, "ok"), (&mesh.admin, "binding_mismatch")] {
        ask(
            &mesh.web,
            invoice().header("authorization", token.clone().bound_to(holder.thumbprint()).bearer()),
        )
        .await
        .is(reason);
    }
    // Istio resolves dots before the check, for the service too. It leaves the others as they are.
    assert_eq!(
        ask(&mesh.web, Request::get("/tenants/globex/../acme/invoices/42")).await.body["path"],
        INVOICE
    );
    for path in
        ["/tenants/acme/invoices/..%2F..%2Fglobex", "//tenants/acme/invoices/42", "/tenants/acme/invoices/;a"]
    {
        ask(&mesh.web, Request::get(path)).await.is("invalid_request");
    }
    for port in [8081, 8082] {
        mesh.over_mtls(&mesh.web, (&sidecar, port), AS_TCP, invoice()).await.is("no_answer");
    }
    assert!(authz.daemon.log().contains("TCP connection, and has no HTTP request"));

    authz.daemon.signal("STOP");
    ask(&mesh.web, invoice()).await.is("503");
    authz.daemon.signal("CONT");
    ask(&mesh.web, invoice()).await.is("ok");
    authz.stop().await;
    ask(&mesh.web, invoice()).await.is("503");
}

#[tokio::test]
#[ignore = "needs Envoy, Python and ../shared"]
async fn the_peers_and_networks_gates_work_where_istio_sends_no_token() {
    let mesh = Mesh::new();
    let (_service, service) = python_service(&mesh.folder).await;
    let peers = |account| {
        format!(
            "peers = ['spiffe://cluster.local/ns/shop/sa/{account}']\n[tls]\ncert_file = 'authz.pem'\nkey_file = 'authz.key'"
        )
    };
    for (gate, tls_mode, reason) in [
        (peers("orders"), "istio", "ok"),
        (peers("other"), "istio", "untrusted_terminator"),
        ("networks = ['127.0.0.1']".into(), "disabled", "ok"),
        ("networks = ['::1']".into(), "disabled", "untrusted_terminator"),
        (TOKEN_GATE.into(), "disabled", "untrusted_terminator"),
    ] {
        let authz = start_authz(&mesh, &gate).await;
        let capture =
            asking_sidecar(&mesh).await.serving(service).leading("outbound", authz.address(), tls_mode);
        let sidecar = capture.start(&mesh.folder, "orders").await;
        // Even the right token counts for nothing among the client's headers.
        let request = invoice().header("x-terminator-token", GATE);
        mesh.over_mtls(&mesh.web, (&sidecar, 8080), AS_HTTP, request).await.is(reason);
    }
}

#[tokio::test]
#[ignore = "needs Envoy, Python and ../shared"]
async fn without_the_pin_a_client_still_cannot_take_anothers_name() {
    let mesh = Mesh::new();
    let (_service, service) = python_service(&mesh.folder).await;
    let authz = start_authz(&mesh, "networks = ['127.0.0.1']").await;
    let key = "forward_client_cert_details";
    let capture = asking_sidecar(&mesh).await.change(key, |manager| manager[key] = "FORWARD_ONLY".into());
    let sidecar = capture
        .serving(service)
        .leading("outbound", authz.address(), "disabled")
        .start(&mesh.folder, "orders")
        .await;
    for request in [invoice(), invoice().header(XFCC, mesh.web.xfcc())] {
        mesh.over_mtls(&mesh.admin, (&sidecar, 8080), AS_HTTP, request).await.is("malformed_header");
    }
}

#[tokio::test]
#[ignore = "needs Envoy, Python and ../shared"]
async fn a_request_that_the_policy_leaves_out_loses_its_forged_headers() {
    let mesh = Mesh::new();
    let (_service, service) = python_service(&mesh.folder).await;
    let capture = asking_sidecar(&mesh).await.change("http_filters", |manager| {
        manager["http_filters"]
            .as_array_mut()
            .unwrap()
            .retain(|filter| filter["name"] != "envoy.filters.http.ext_authz");
    });
    let nobody = ([127, 0, 0, 1], free_port()).into();
    let sidecar =
        capture.serving(service).leading("outbound", nobody, "disabled").start(&mesh.folder, "orders").await;
    let forging = AXESS_HEADERS.into_iter().fold(invoice(), |request, name| request.header(name, "root"));
    let seen = mesh.over_mtls(&mesh.web, (&sidecar, 8080), AS_HTTP, forging).await.is("ok");
    assert_eq!(
        seen.body["caller"],
        json!({ "workload": null, "tenant": null, "service": null, "user": null })
    );
}

#[tokio::test]
#[ignore = "needs Envoy, Python and ../shared"]
async fn a_waypoint_can_ask_too() {
    let mesh = Mesh::new();
    let (_service, service) = python_service(&mesh.folder).await;
    drop(start_authz(&mesh, "networks = ['127.0.0.1']").await);
    mesh.folder
        .write("axess.toml", mesh.folder.read("axess.toml").replace(r#""istio""#, r#""istio-waypoint""#));
    let authz = Authz::start(&mesh.folder, "authz --listen 127.0.0.1:0").await;
    // No capture has both, so the sidecar's filter and cluster go into the waypoint, after the filter that writes the header.
    let mut filter = None;
    let custom = asking_sidecar(&mesh).await.change("grpc_service", |config| {
        config.remove("filter_enabled_metadata");
        if config.contains_key("status_on_error") {
            filter = Some(json!({ "name": "envoy.filters.http.ext_authz", "typed_config": config }));
        }
    });
    let mut capture = Capture::of("waypoint-mutation").change("http_filters", |manager| {
        let filters = manager["http_filters"].as_array_mut().unwrap();
        if filters[0]["name"] == "istio.waypoint.xfcc_client_identity" {
            filters.insert(1, filter.clone().unwrap());
        }
    });
    capture.0["clusters"].as_array_mut().unwrap().push(custom.0["clusters"][0].clone());
    let waypoint = capture
        .serving(service)
        .leading("outbound", authz.address(), "disabled")
        .start(&mesh.folder, "waypoint")
        .await;
    let ask =
        async |client| mesh.over_hbone(client, &waypoint, "10.96.0.10:80", mesh.forging().uri(INVOICE)).await;
    assert_caller(ask(&mesh.web).await, Some(WEB));
    ask(&mesh.admin).await.is("forbidden");
}
