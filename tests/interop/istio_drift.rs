//! The manifests that we publish must be those that Istio generated the captures from.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::{
    istio_capture::each_object,
    meshes::{authz_manifests, documents},
    programs::*,
    support::*,
};

/// The captures were made without the patch that pins `APPEND_FORWARD`, except for `pinned`.
const NO_PIN: &str = "EnvoyFilter/spec/configPatches/1";
const MORE_PORTS: &str = "Service/spec/ports/1 Service/spec/ports/2";
const INLINE_KEYS: &str =
    "RequestAuthentication/spec/jwtRules/0/jwks RequestAuthentication/spec/jwtRules/0/jwksUri";
const NOT_FORWARDED: &str = "RequestAuthentication/spec/jwtRules/0/forwardOriginalToken";
const MORE_SERVERS: &str = "Gateway/spec/servers/2";
const PERMISSIVE: &str = "PeerAuthentication/spec/mtls/mode";
const NO_ENVIRONMENT: &str = "Gateway/spec/infrastructure";

/// Each capture, and exactly where its input differs from the guide's manifest of the same kind and name.
const CAPTURES: [(&str, &[&str]); 14] = [
    ("strict", &[NO_PIN]),
    ("permissive", &[NO_PIN, PERMISSIVE]),
    ("pinned", &[PERMISSIVE]),
    ("mesh-forward-only", &[NO_PIN]),
    ("hbone-sidecar", &[NO_PIN]),
    ("ports-strict", &[NO_PIN, MORE_PORTS]),
    ("jwt", &[NO_PIN, INLINE_KEYS, NOT_FORWARDED]),
    ("jwt-forward", &[NO_PIN, INLINE_KEYS]),
    ("custom", &[NO_PIN, MORE_PORTS, INLINE_KEYS, NOT_FORWARDED]),
    ("gateway", &[NO_PIN, MORE_SERVERS, "VirtualService/spec/http/0/headers VirtualService/spec/tcp"]),
    ("waypoint-mutation", &[NO_ENVIRONMENT]),
    ("waypoint", &[NO_ENVIRONMENT]),
    ("waypoint-seen-by-sidecar", &[NO_ENVIRONMENT]),
    ("waypoint-unannotated", &[NO_ENVIRONMENT, "Gateway/metadata/annotations"]),
];

#[derive(Clone)]
pub struct Guide {
    with_sidecars: Vec<Value>,
    /// These take the place of a sidecar's manifest of the same kind and name.
    ambient: Vec<Value>,
    /// The pod's annotation, which is no whole manifest.
    pub fragment: Value,
}

impl Guide {
    pub async fn read() -> Self {
        let mut blocks = blocks("docs/istio.md", "yaml");
        let ambient = documents(&blocks.pop().unwrap()).await;
        let (with_sidecars, fragments): (_, Vec<_>) = documents(&blocks.join("---\n"))
            .await
            .into_iter()
            .partition(|manifest| manifest["kind"].is_string());
        let [fragment] = fragments.try_into().unwrap();
        Self { with_sidecars, ambient, fragment }
    }

    pub fn sidecar(&self, kind: &str) -> &Value {
        self.with_sidecars.iter().find(|manifest| manifest["kind"] == kind).unwrap()
    }

    /// Where the captures' inputs differ from this guide, and its manifests that no input has.
    async fn drift(&self) -> (Vec<BTreeSet<String>>, Vec<&str>) {
        let (mut found, mut compared) = (Vec::new(), Vec::new());
        for (name, _) in CAPTURES {
            let ambient = if name.starts_with("waypoint") { &self.ambient[..] } else { &[] };
            let mut paths = BTreeSet::new();
            for theirs in input(name).await {
                if let Some(ours) =
                    ambient.iter().chain(&self.with_sidecars).find(|ours| is_same_resource(ours, &theirs))
                {
                    add_differences(ours, &theirs, ours["kind"].as_str().unwrap(), &mut paths);
                    compared.push(ours);
                }
            }
            found.push(paths);
        }
        let others = self.with_sidecars.iter().chain(&self.ambient).filter(|ours| !compared.contains(ours));
        (found, others.map(|manifest| manifest["kind"].as_str().unwrap()).collect())
    }
}

/// A capture's input, without what a cluster adds to a manifest.
async fn input(name: &str) -> Vec<Value> {
    let mut input =
        documents(&String::from_utf8(shared(&format!("captures/istio/{name}.yaml"))).unwrap()).await;
    for manifest in &mut input {
        each_object(manifest, &mut |object| {
            object.retain(|key, value| {
                !["status", "clusterIP"].contains(&key.as_str()) && (key != "protocol" || value != "TCP")
            });
        });
    }
    input
}

fn is_same_resource(one: &Value, other: &Value) -> bool {
    ["/kind", "/metadata/name"].iter().all(|pointer| one.pointer(pointer) == other.pointer(pointer))
}

fn add_differences(ours: &Value, theirs: &Value, path: &str, found: &mut BTreeSet<String>) {
    match (ours, theirs) {
        (Value::Object(one), Value::Object(other)) => {
            for key in one.keys().chain(other.keys()) {
                add_differences(&ours[key], &theirs[key], &format!("{path}/{key}"), found);
            }
        }
        (Value::Array(one), Value::Array(other)) => {
            for index in 0..one.len().max(other.len()) {
                add_differences(&ours[index], &theirs[index], &format!("{path}/{index}"), found);
            }
        }
        _ => found.extend((ours != theirs).then(|| path.to_owned())),
    }
}

fn differences(ours: &Value, theirs: &Value) -> Vec<String> {
    let mut found = BTreeSet::new();
    add_differences(ours, theirs, "", &mut found);
    found.into_iter().collect()
}

#[tokio::test]
#[ignore = "needs PyYAML and ../shared"]
async fn the_guide_differs_from_the_captures_inputs_only_where_it_says_so() {
    let files = std::fs::read_dir(shared_folder().join("captures/istio")).unwrap();
    let names =
        files.filter_map(|file| Some(file.unwrap().file_name().to_str()?.strip_suffix(".json")?.to_owned()));
    assert_eq!(names.collect::<BTreeSet<_>>(), CAPTURES.map(|(name, _)| name.to_owned()).into());

    let guide = Guide::read().await;
    let (found, not_generated) = guide.drift().await;
    for ((name, expected), found) in CAPTURES.into_iter().zip(&found) {
        assert_eq!(*found, expected.join(" ").split(' ').map(str::to_owned).collect(), "{name}");
    }
    assert_eq!(not_generated, ["Deployment", "ConfigMap"]);
    let pod = input("strict").await.into_iter().find(|manifest| manifest["kind"] == "Pod").unwrap();
    let template = &guide.sidecar("Deployment")["spec"]["template"];
    for pointer in ["/metadata/labels/app", "/spec/serviceAccountName"] {
        assert_eq!(template.pointer(pointer), pod.pointer(pointer));
    }

    let mut edited = guide.clone();
    edited.ambient.iter_mut().for_each(|manifest| {
        each_object(manifest, &mut |object| drop(object.remove("append_action")));
    });
    assert_ne!(edited.drift().await.0, found);
}

#[tokio::test]
#[ignore = "needs PyYAML and ../shared"]
async fn the_authorization_servers_manifests_are_the_captures_with_a_time_out() {
    let (theirs, ours) = (input("custom").await, documents(&authz_manifests()).await);
    let compared = ours.iter().filter_map(|ours| {
        Some(differences(ours, theirs.iter().find(|theirs| is_same_resource(ours, theirs))?))
    });
    assert_eq!(compared.collect::<Vec<_>>(), [&["/spec/selector"][..], &[]]);

    let mesh = documents(&project_file("examples/authz/istio/mesh-config.yaml")).await;
    let [our_provider, their_provider] =
        [&mesh[0], &theirs[0]].map(|config| &config["meshConfig"]["extensionProviders"][0]);
    let added = ["failOpen", "statusOnError", "timeout"].map(|key| format!("/envoyExtAuthzGrpc/{key}"));
    assert_eq!(differences(our_provider, their_provider), added);

    let [our_filter, their_filter] =
        [&ours, &theirs].map(|all| all.iter().find(|manifest| manifest["kind"] == "EnvoyFilter").unwrap());
    assert_eq!(
        differences(our_filter, their_filter),
        ["/metadata/name", "/spec/workloadSelector/labels/app"]
    );
    let pinned =
        input("pinned").await.into_iter().find(|manifest| manifest["kind"] == "EnvoyFilter").unwrap();
    assert_eq!(
        ours.last().unwrap()["spec"]["configPatches"],
        serde_json::json!([pinned["spec"]["configPatches"][1]])
    );
}
