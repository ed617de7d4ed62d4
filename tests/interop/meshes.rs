//! The mesh guides' manifests.

use crate::{programs::*, proxies::exercise, support::*};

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

#[tokio::test]
#[ignore = "needs the published schemas"]
async fn the_manifests_fit_the_published_schemas() {
    let (folder, check) = (Folder::new(), format!("check {}", cache().join("crds").display()));
    let [istio, linkerd] =
        ["docs/istio.md", "docs/linkerd.md"].map(|page| blocks(page, "yaml").join("---\n"));
    assert_eq!(
        manifests(&folder, &istio, &check).await.unwrap(),
        "9 checked, 0 of Linkerd's own not checked\n"
    );
    assert_eq!(
        manifests(&folder, &linkerd, &check).await.unwrap(),
        "6 checked, 5 of Linkerd's own not checked\n"
    );
    for (right, wrong) in [
        ("mode: STRICT", "mode: STRIKT"),
        ("workloadSelector:", "workloadSelecter:"),
        ("livenessProbe:", "livenesProbe:"),
    ] {
        assert!(manifests(&folder, &istio.replace(right, wrong), &check).await.is_err(), "{wrong}");
    }
}

#[tokio::test]
#[ignore = "needs Envoy"]
async fn the_envoy_filters_patch_works_in_envoy() {
    let line = format!("patch {}", in_checkout("docs/proxies/envoy.yaml").display());
    let patched =
        manifests(&Folder::new(), &blocks("docs/istio.md", "yaml").join("---\n"), &line).await.unwrap();
    exercise("envoy", "istio", &patched, "").await;
}
