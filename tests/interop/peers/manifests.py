"""MANIFESTS check CRD_FOLDER validates them. MANIFESTS patch ENVOY_CONFIG applies their EnvoyFilter to it."""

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
    ours = [manifest for manifest in manifests if not manifest["apiVersion"].startswith("policy.linkerd.io/")]
    for manifest in ours:
        if "." in manifest["apiVersion"]:
            schema = schemas[manifest["apiVersion"], manifest["kind"]]["properties"]["spec"]
            jsonschema.Draft4Validator(closed(schema)).validate(manifest["spec"])
        else:
            kubernetes_validate.validate(manifest, kubernetes_validate.utils.latest_version(), strict=True)
    print(f"{len(ours)} checked, {len(manifests) - len(ours)} of Linkerd's own not checked")


def patch(manifests, path):
    [config] = documents(path)
    [change] = next(manifest for manifest in manifests if manifest["kind"] == "EnvoyFilter")["spec"]["configPatches"]
    assert (change["applyTo"], change["patch"]["operation"]) == ("VIRTUAL_HOST", "MERGE")
    manager = config["static_resources"]["listeners"][0]["filter_chains"][0]["filters"][0]["typed_config"]
    [host] = manager["route_config"]["virtual_hosts"]
    del host["request_headers_to_add"]
    host.update(change["patch"]["value"])
    print(yaml.safe_dump(config))


{"check": check, "patch": patch}[sys.argv[2]](documents(sys.argv[1]), sys.argv[3])
