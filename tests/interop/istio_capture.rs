//! Runs the config that Istio generated in stock Envoy, on loopback.

use std::net::{Ipv4Addr, SocketAddr};

use serde_json::{Map, Value, json};

use crate::{programs::*, support::*};

/// Only Istio's build of Envoy has these. They carry telemetry, and choose the ALPN of outbound calls.
const ISTIO_FILTERS: [&str; 5] = [
    "istio.metadata_exchange",
    "istio.stats",
    "istio.alpn",
    "waypoint_downstream_peer_metadata",
    "waypoint_upstream_peer_metadata",
];
const SERVICE_PORTS: [u16; 3] = [8080, 8081, 8082];
pub const RELAY_TOKEN: &str = "the-gateways-own-secret";

/// The resources that Istio sent one proxy.
pub struct Capture(pub Value);

pub struct Envoy {
    /// It has an address of its own, so that its listeners keep their ports.
    pub ip: Ipv4Addr,
    _daemon: Daemon,
}

/// Calls `change` on each object in `value`, from the inside out.
pub fn each_object(value: &mut Value, change: &mut impl FnMut(&mut Map<String, Value>)) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(|item| each_object(item, change)),
        Value::Object(members) => {
            members.values_mut().for_each(|member| each_object(member, change));
            change(members);
        }
        _ => {}
    }
}

pub fn socket_address(address: SocketAddr) -> Value {
    json!({ "socket_address": { "address": address.ip().to_string(), "port_value": address.port() } })
}

impl Capture {
    pub fn of(name: &str) -> Self {
        Self(serde_json::from_slice(&shared(&format!("captures/istio/{name}.json"))).unwrap())
    }

    /// Changes each object that has this member. There must be one.
    pub fn change(mut self, member: &str, mut change: impl FnMut(&mut Map<String, Value>)) -> Self {
        let mut count = 0;
        each_object(&mut self.0, &mut |object| {
            if object.contains_key(member) {
                count += 1;
                change(object);
            }
        });
        assert!(count > 0, "nothing has {member}");
        self
    }

    /// Gives each cluster whose name starts with `prefix` this one endpoint. `tlsMode: istio` turns on mTLS towards it.
    pub fn leading(mut self, prefix: &str, to: SocketAddr, tls_mode: &str) -> Self {
        let clusters = self.0["clusters"].as_array_mut().unwrap().iter_mut();
        for cluster in clusters.filter(|cluster| cluster["name"].as_str().unwrap().starts_with(prefix)) {
            let metadata =
                json!({ "filter_metadata": { "envoy.transport_socket_match": { "tlsMode": tls_mode } } });
            let endpoint = json!({ "endpoint": { "address": socket_address(to) }, "metadata": metadata });
            cluster["load_assignment"] =
                json!({ "cluster_name": cluster["name"], "endpoints": [{ "lb_endpoints": [endpoint] }] });
            cluster["type"] = "STATIC".into();
            // The transport socket of a waypoint's cluster leads into the next tunnel.
            for key in ["eds_cluster_config", "lb_policy", "cleanup_interval", "transport_socket"] {
                cluster.as_object_mut().unwrap().remove(key);
            }
        }
        self
    }

    pub fn serving(self, service: SocketAddr) -> Self {
        self.leading("inbound", service, "disabled")
    }

    /// `folder` has `bundle.pem`, and `<identity>.pem` with its key. A gateway also needs `edge-clients.pem`.
    pub async fn start(mut self, folder: &Folder, identity: &str) -> Envoy {
        let ip = Ipv4Addr::new(127, fastrand::u8(1..), fastrand::u8(..), fastrand::u8(1..255));
        let routes = self.0["routes"].as_array().cloned().unwrap_or_default();
        each_object(&mut self.0, &mut |object| {
            remove_istio_extensions(object);
            replace_sds(object, identity);
            if let Some(rds) = object.remove("rds") {
                let route = routes.iter().find(|route| route["name"] == rds["route_config_name"]);
                object.insert("route_config".into(), route.unwrap().clone());
            }
        });
        let listeners = self.0["listeners"].as_array_mut().unwrap();
        let last_port =
            listeners.iter_mut().filter_map(|listener| move_to_loopback(listener, ip)).last().unwrap();
        let internal = "type.googleapis.com/envoy.extensions.bootstrap.internal_listener.v3.InternalListener";
        let bootstrap = json!({
            "bootstrap_extensions": [{ "name": "envoy.bootstrap.internal_listener", "typed_config": { "@type": internal } }],
            "static_resources": { "listeners": self.0["listeners"], "clusters": self.0["clusters"] },
        });
        folder.write(&format!("{ip}.json"), bootstrap.to_string());
        let line = format!("-c {ip}.json --disable-hot-restart --concurrency 1 -l error");
        let mut envoy = command(cache().join("bin/envoy"), &line, folder);
        envoy.env("TERMINATOR_TOKEN", GATE).env("ORDERS_RELAY_TOKEN", RELAY_TOKEN);
        let mut daemon = Daemon::start(envoy);
        daemon.until(async |_| tokio::net::TcpStream::connect((ip, last_port)).await.is_ok()).await;
        Envoy { ip, _daemon: daemon }
    }
}

fn remove_istio_extensions(object: &mut Map<String, Value>) {
    for key in ["filters", "http_filters"] {
        if let Some(Value::Array(filters)) = object.get_mut(key) {
            filters.retain(|filter| !ISTIO_FILTERS.iter().any(|name| filter["name"] == *name));
        }
    }
    if object.get("factory_key").is_some_and(|key| key == "istio.hashable_string") {
        object["factory_key"] = "envoy.string".into();
    }
}

/// Puts files in the place of the secrets that Istio's agent would serve, and keeps the SAN matchers.
fn replace_sds(object: &mut Map<String, Value>, identity: &str) {
    if object.remove("tls_certificate_sds_secret_configs").is_some() {
        let [chain, key] =
            ["pem", "key"].map(|extension| json!({ "filename": format!("{identity}.{extension}") }));
        object.insert("tls_certificates".into(), json!([{ "certificate_chain": chain, "private_key": key }]));
    }
    if let Some(combined) = object.remove("combined_validation_context") {
        let is_mesh = combined["validation_context_sds_secret_config"]["name"] == "ROOTCA";
        let roots =
            json!({ "trusted_ca": { "filename": if is_mesh { "bundle.pem" } else { "edge-clients.pem" } } });
        object.insert(
            "validation_context".into(),
            merged(combined["default_validation_context"].clone(), roots),
        );
    }
}

/// The listener's port, unless it is an internal one.
fn move_to_loopback(listener: &mut Value, ip: Ipv4Addr) -> Option<u16> {
    let mut port = listener.pointer("/address/socket_address/port_value")?.as_u64()?.try_into().unwrap();
    // Nothing redirects traffic here, so a sidecar listens on the service's own ports.
    if listener["name"] == "virtualInbound" {
        port = SERVICE_PORTS[0];
        let others =
            SERVICE_PORTS[1..].iter().map(|port| json!({ "address": socket_address((ip, *port).into()) }));
        listener["additional_addresses"] = others.collect();
    }
    listener["address"] = socket_address((ip, port).into());
    Some(port)
}
