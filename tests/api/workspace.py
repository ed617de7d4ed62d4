"""Reads rustdoc's JSON for each crate of a workspace, and follows re-exports from one crate to another."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

Json = Any
# The path at which an item is defined, and its kind. It is the same in the JSON of every crate.
Definition = tuple[tuple[str, ...], str]


@dataclass(frozen=True)
class Crate:
    document: Json

    def item(self, number: int) -> Json:
        return self.document["index"][str(number)]

    def definition(self, number: int) -> Definition | None:
        """None for an item that is private or hidden."""
        summary = self.document["paths"].get(str(number))
        return None if summary is None else (tuple(summary["path"]), summary["kind"])

    def impls(self) -> Iterator[Json]:
        for item in self.document["index"].values():
            impl = item["inner"].get("impl")
            # A blanket impl, such as that of `Into`, follows from the others.
            if impl is not None and item["crate_id"] == 0 and impl["blanket_impl"] is None:
                yield impl


class Workspace:
    def __init__(self, metadata: Json) -> None:
        folder = Path(metadata["target_directory"]) / "doc"
        targets = [target for package in metadata["packages"] for target in package["targets"]]
        names = [target["name"] for target in targets if "lib" in target["kind"]]
        self.crates = {name: Crate(json.loads((folder / f"{name}.json").read_text())) for name in names}
        self.definitions: dict[Definition, tuple[Crate, Json]] = {}
        for crate in self.crates.values():
            for item in crate.document["index"].values():
                definition = crate.definition(item["id"])
                if item["crate_id"] == 0 and definition is not None:
                    self.definitions[definition] = (crate, item)

    def exports(self, name: str) -> Iterator[tuple[str, Definition]]:
        """Each path that a user of this crate can write, with the definition behind it."""
        crate = self.crates[name]
        return self._exports_of_module(name, crate, crate.item(crate.document["root"]))

    def _exports_of_module(self, path: str, crate: Crate, module: Json) -> Iterator[tuple[str, Definition]]:
        for number in module["inner"]["module"]["items"]:
            item = crate.item(number)
            use = item["inner"].get("use")
            name, target = (item["name"], number) if use is None else (use["name"], use["id"])
            definition = crate.definition(target)
            if definition is None or (use is not None and use["is_glob"]):
                raise ValueError(f"cannot follow the export {path}::{name}")
            yield f"{path}::{name}", definition
            if definition[1] == "module":
                yield from self._exports_of_module(f"{path}::{name}", *self.definitions[definition])
