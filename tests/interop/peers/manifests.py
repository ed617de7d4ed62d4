"""MANIFESTS check CRD_FOLDER validates them. MANIFESTS json prints them as JSON."""

import json
import sys
from pathlib import Path

import jsonschema
import kubernetes_validate
import yaml


def documents(path):
    return [document for document in yaml.safe_load_all(Path(path).read_text()) if document]


def closed(schema):
    """A cluster drops an unknown field, so here it is an error."""
    if "properties" in schema and not schema.get("x-kubernetes-preserve-unknown-fields"):
        schema["additionalProperties"] = False
    for inner in [*schema.get("properties", {}).values(), *([schema["items"]] if "items" in schema else [])]:
        closed(inner)
    return schema


def check(manifests, folder):
    schemas = {}
    for crd in (crd["spec"] for path in Path(folder).iterdir() for crd in documents(path)):
        for version in crd["versions"]:
            schemas[f"{crd['group']}/{version['name']}", crd["names"]["kind"]] = version["schema"]["openAPIV3Schema"]
    # A fragment, such as an annotation, has no schema of its own.
    manifests = [manifest for manifest in manifests if "kind" in manifest]
    ours = [manifest for manifest in manifests if not manifest["apiVersion"].startswith("policy.linkerd.io/")]
    for manifest in ours:
        if "." in manifest["apiVersion"]:
            schema = schemas[manifest["apiVersion"], manifest["kind"]]["properties"]["spec"]
            jsonschema.Draft4Validator(closed(schema)).validate(manifest["spec"])
        else:
            kubernetes_validate.validate(manifest, kubernetes_validate.utils.latest_version(), strict=True)
    print(f"{len(ours)} checked, {len(manifests) - len(ours)} of Linkerd's own not checked")


if sys.argv[2] == "json":
    print(json.dumps(documents(sys.argv[1])))
else:
    check(documents(sys.argv[1]), sys.argv[3])
