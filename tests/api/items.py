"""Prints one line for each promise that the public crates make.

A change that can break a user's program removes or alters a line. Any other only adds lines. So where an addition
would break a program, the type's own line lists all its parts: the variants of an exhaustive enum, the fields of a
struct that users can write as a literal, and the methods that each implementation of a trait must have.
"""

import json
import re
import sys
from collections.abc import Iterator
from pathlib import Path

from signatures import UNEXPORTED, Signatures
from workspace import Json, Workspace

# No program can name these on stable Rust.
UNSTABLE_TRAITS = {"Freeze", "StructuralPartialEq", "TrivialClone", "UnsafeUnpin"}


def is_exhaustive(item: Json) -> bool:
    return "non_exhaustive" not in item["attrs"]


def fields(path: str, item: Json, kind: Json, write: Signatures) -> tuple[str, list[str]]:
    """What a literal of this struct or variant must hold, and a line for each public field."""
    match kind:
        case "unit" | "plain":
            numbers, is_whole = [], True
        case {"tuple": members}:
            numbers, is_whole = [each for each in members if each is not None], None not in members
        case {"plain": named} | {"struct": named}:
            numbers, is_whole = named["fields"], not named["has_stripped_fields"]
        case _:
            raise ValueError(f"unknown fields: {kind}")
    members = [write.crate.item(number) for number in numbers]
    lines = [f"{path}.{each['name']}: {write.type(each['inner']['struct_field'])}" for each in members]
    literal = f" {{{', '.join(sorted(each['name'] for each in members))}}}"
    return (literal if is_whole and is_exhaustive(item) else ""), lines


def lines_of_enum(path: str, item: Json, write: Signatures) -> Iterator[str]:
    enum = item["inner"]["enum"]
    variants = [write.crate.item(number) for number in enum["variants"]]
    listed = f" {{{', '.join(each['name'] for each in variants)}}}" if is_exhaustive(item) else ""
    yield f"{path}: enum{''.join(write.generics(enum['generics']))}{listed}"
    has_no_data = all(each["inner"]["variant"]["kind"] == "plain" for each in variants)
    for position, variant in enumerate(variants):
        name, inner = f"{path}::{variant['name']}", variant["inner"]["variant"]
        literal, lines = fields(name, variant, inner["kind"], write)
        yield f"{name}: variant{literal}"
        yield from lines
        # `as usize` shows this number.
        if has_no_data:
            yield f"{name}: number {inner['discriminant']['value'] if inner['discriminant'] else position}"


def is_required(member: Json) -> bool:
    match member["inner"]:
        case {"function": {"has_body": False}} | {"assoc_type": {"type": None}} | {"assoc_const": {"value": None}}:
            return True
    return False


def lines_of_trait(path: str, trait: Json, write: Signatures) -> Iterator[str]:
    members = [write.crate.item(number) for number in trait["items"]]
    required = ", ".join(sorted(each["name"] for each in members if is_required(each)))
    parameters, conditions = write.generics(trait["generics"])
    yield f"{path}: trait{parameters}: {write.bounds(trait['bounds'])}{conditions} {{{required}}}"
    if trait["is_dyn_compatible"]:
        yield f"{path}: can be dyn"
    for member in members:
        yield from lines_of_item(f"{path}::{member['name']}", member, write)


def lines_of_item(path: str, item: Json, write: Signatures) -> Iterator[str]:
    match item["inner"]:
        case {"module": _}:
            yield f"{path}: mod"
        case {"function": function}:
            yield write.function(path, function)
            if function["header"]["is_const"]:
                yield f"{path}: is const"
        case {"constant": constant} | {"assoc_const": constant}:
            yield f"{path}: const {write.type(constant['type'])}"
        case {"type_alias": alias} | {"assoc_type": alias}:
            yield f"{path}: type{''.join(write.generics(alias['generics']))} = {write.type(alias['type'])}"
        case {"struct": struct}:
            literal, lines = fields(path, item, struct["kind"], write)
            yield f"{path}: struct{''.join(write.generics(struct['generics']))}{literal}"
            yield from lines
        case {"enum": _}:
            yield from lines_of_enum(path, item, write)
        case {"trait": trait}:
            yield from lines_of_trait(path, trait, write)
        case _:
            raise ValueError(f"{path} is of an unknown kind")


def lines_of_impl(impl: Json, write: Signatures) -> Iterator[str]:
    owner = write.type(impl["for"])
    trait = "" if impl["trait"] is None else write.path(impl["trait"])
    is_ours = any(path in f"{owner} {trait}" for path in write.public_paths.values())
    if not is_ours or UNEXPORTED in owner + trait or trait.split("::")[-1] in UNSTABLE_TRAITS or impl["is_negative"]:
        return
    _, conditions = write.generics(impl["generics"])
    members = [write.crate.item(number) for number in impl["items"]]
    # Such a condition is a macro's own, as in pin-project's `Unpin`, and changes with that macro.
    if UNEXPORTED in conditions:
        conditions = ""
    if trait:
        yield f"{owner}: impl {trait}{conditions}"
        for member in members:
            if "assoc_type" in member["inner"]:
                yield from lines_of_item(f"{owner}: impl {trait}: {member['name']}", member, write)
        return
    for member in members:
        for line in lines_of_item(f"{owner}::{member['name']}", member, write):
            yield f"{line} in impl{conditions}" if conditions else line


def lines_of_features(package: Json) -> Iterator[str]:
    features = package["features"]
    for feature in features:
        yield f"{package['name']}: feature {feature}"
        pending = list(features[feature])
        while pending:
            other = pending.pop()
            if other in features:
                yield f"{package['name']}: feature {feature} includes {other}"
                pending += features[other]


def lines_of_dependencies(metadata: Json, api: str) -> Iterator[str]:
    """A type of another major version is another type, so the versions of the crates in signatures are promises too."""
    named = set(re.findall(r"\b(\w+)::", api))
    for package in metadata["packages"]:
        for dependency in package["dependencies"]:
            if dependency["kind"] is None and "path" not in dependency and dependency["name"].replace("-", "_") in named:
                major, *rest = dependency["req"].lstrip("^=~").split(".")
                yield f"public dependency: {dependency['name']} {major if major != '0' else '0.' + rest[0]}"


def lines_of_api(metadata: Json, package_names: list[str]) -> Iterator[str]:
    workspace = Workspace(metadata)
    our_crates = set(workspace.crates)
    exports = [export for name in package_names for export in workspace.exports(name.replace("-", "_"))]
    public_paths = {definition: path for path, definition in sorted(exports, reverse=True)}
    for path, definition in exports:
        segments, _ = definition
        if segments[0] in our_crates:
            crate, item = workspace.definitions[definition]
            yield from lines_of_item(path, item, Signatures(crate, public_paths, our_crates))
        else:
            yield f"{path}: use {segments[0]}::{segments[-1]}"
    # An impl may stand in another crate than its type.
    for crate in workspace.crates.values():
        for impl in crate.impls():
            yield from lines_of_impl(impl, Signatures(crate, public_paths, our_crates))
    for package in metadata["packages"]:
        if package["name"] in package_names:
            yield from lines_of_features(package)


if __name__ == "__main__":
    cargo_metadata = json.loads(Path(sys.argv[1]).read_text())
    promises = set(lines_of_api(cargo_metadata, sys.argv[2:]))
    promises.update(lines_of_dependencies(cargo_metadata, "\n".join(promises)))
    print("\n".join(sorted(promises)))
