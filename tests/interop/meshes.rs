//! The mesh guides' manifests.

use serde_json::Value;

use crate::{programs::*, support::*};

async fn manifests(folder: &Folder, yaml: &str, line: &str) -> Result<String, String> {
    folder.write("manifests.yaml", yaml);
    let script = in_checkout("tests/interop/peers/manifests.py");
    attempt(command(
        cache().join("venv/bin/python"),
        &format!("{} manifests.yaml {line}", script.display()),
        folder,
    ))
    .await
}

pub fn authz_manifests() -> String {
    ["server", "ask"].map(|name| project_file(&format!("examples/authz/istio/{name}.yaml"))).join("---\n")
}

/// The documents of a YAML text.
pub async fn documents(yaml: &str) -> Vec<Value> {
    serde_json::from_str(&manifests(&Folder::new(), yaml, "json").await.unwrap()).unwrap()
}

#[tokio::test]
#[ignore = "needs the published schemas"]
async fn the_manifests_fit_the_published_schemas() {
    let (folder, check) = (Folder::new(), format!("check {}", cache().join("crds").display()));
    let [istio, linkerd] =
        ["docs/istio.md", "docs/linkerd.md"].map(|page| blocks(page, "yaml").join("---\n"));
    assert_eq!(
        manifests(&folder, &istio, &check).await.unwrap(),
        "14 checked, 0 of Linkerd's own not checked\n"
    );
    assert_eq!(
        manifests(&folder, &linkerd, &check).await.unwrap(),
        "6 checked, 5 of Linkerd's own not checked\n"
    );
    let checked = manifests(&folder, &authz_manifests(), &check).await;
    assert_eq!(checked.unwrap(), "8 checked, 0 of Linkerd's own not checked\n");
    for (right, wrong) in [
        ("mode: STRICT", "mode: STRIKT"),
        ("workloadSelector:", "workloadSelecter:"),
        ("livenessProbe:", "livenesProbe:"),
    ] {
        assert!(manifests(&folder, &istio.replace(right, wrong), &check).await.is_err(), "{wrong}");
    }
}
