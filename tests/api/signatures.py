"""Writes rustdoc's types as Rust. A kind of type that it does not know is an error, so nothing is left out."""

from workspace import Crate, Definition, Json

STANDARD_LIBRARY = {"alloc", "core", "std"}
UNEXPORTED = "(not exported)"


class Signatures:
    """Our types get their public paths, so that moving one between internal modules changes nothing."""

    def __init__(self, crate: Crate, public_paths: dict[Definition, str], our_crates: set[str]) -> None:
        self.crate = crate
        self.public_paths = public_paths
        self.our_crates = our_crates

    def name(self, path: Json) -> str:
        definition = self.crate.definition(path["id"])
        if definition in self.public_paths:
            return self.public_paths[definition]
        if definition is None or definition[0][0] in self.our_crates:
            return UNEXPORTED + str(path["path"]).split("::")[-1]
        segments = definition[0]
        # Other crates move their items between private modules. The first module tells `io::Error` from `fmt::Error`.
        return f"{segments[1] if segments[0] in STANDARD_LIBRARY else segments[0]}::{segments[-1]}"

    def path(self, path: Json) -> str:
        return self.name(path) + self.arguments(path["args"])

    def arguments(self, arguments: Json) -> str:
        match arguments:
            case None:
                return ""
            case {"angle_bracketed": {"args": listed, "constraints": constraints}}:
                parts = [each["lifetime"] if "lifetime" in each else self.type(each["type"]) for each in listed]
                for constraint in constraints:
                    parts.append(f"{constraint['name']} = {self.type(constraint['binding']['equality']['type'])}")
                return f"<{', '.join(parts)}>" if parts else ""
            case {"parenthesized": {"inputs": inputs, "output": output}}:
                return self.call([self.type(each) for each in inputs], output)
        raise ValueError(f"unknown arguments: {arguments}")

    def call(self, inputs: list[str], output: Json) -> str:
        return f"({', '.join(inputs)})" + ("" if output is None else f" -> {self.type(output)}")

    def type(self, value: Json) -> str:
        match value:
            case {"generic": str(name)} | {"primitive": str(name)}:
                return name
            case {"resolved_path": path}:
                return self.path(path)
            case {"borrowed_ref": {"lifetime": lifetime, "is_mutable": is_mutable, "type": inner}}:
                return f"&{lifetime + ' ' if lifetime else ''}{'mut ' if is_mutable else ''}{self.type(inner)}"
            case {"tuple": members}:
                return f"({', '.join(map(self.type, members))})"
            case {"slice": inner}:
                return f"[{self.type(inner)}]"
            case {"array": {"type": inner, "len": length}}:
                return f"[{self.type(inner)}; {length}]"
            case {"impl_trait": bounds}:
                return f"impl {self.bounds(bounds)}"
            case {"dyn_trait": {"traits": traits, "lifetime": lifetime}}:
                parts = sorted(self.path(each["trait"]) for each in traits)
                return "dyn " + " + ".join([*parts, lifetime] if lifetime else parts)
            case {"qualified_path": {"self_type": owner, "name": name}}:
                return f"{self.type(owner)}::{name}"
            case {"function_pointer": {"sig": {"inputs": inputs, "output": output}}}:
                return "fn" + self.call([self.type(each) for _, each in inputs], output)
        raise ValueError(f"unknown type: {value}")

    def bound(self, bound: Json) -> str:
        match bound:
            case {"trait_bound": {"trait": path, "modifier": modifier}}:
                return ("?" if modifier == "maybe" else "") + self.path(path)
            case {"outlives": str(lifetime)}:
                return lifetime
            case {"use": captured}:
                return f"use<{', '.join(name for each in captured for name in each.values())}>"
        raise ValueError(f"unknown bound: {bound}")

    def bounds(self, bounds: Json) -> str:
        return " + ".join(sorted(map(self.bound, bounds)))

    def generics(self, generics: Json) -> tuple[str, str]:
        """The parameters, and a `where` clause with all their bounds, wherever the source has them."""
        parameters, conditions = [], []
        for parameter in generics["params"]:
            name = parameter["name"]
            match parameter["kind"]:
                case {"type": {"is_synthetic": True}}:
                    pass  # It is an `impl Trait` among the arguments, and is written there.
                case {"type": {"bounds": bounds, "default": default}}:
                    parameters.append(name if default is None else f"{name} = {self.type(default)}")
                    conditions += [f"{name}: {self.bound(bound)}" for bound in bounds]
                case {"lifetime": {"outlives": others}}:
                    parameters.append(name)
                    conditions += [f"{name}: {other}" for other in others]
                case _:
                    raise ValueError(f"unknown parameter: {parameter}")
        for predicate in generics["where_predicates"]:
            match predicate:
                case {"bound_predicate": {"type": subject, "bounds": bounds}}:
                    conditions += [f"{self.type(subject)}: {self.bound(bound)}" for bound in bounds]
                case {"lifetime_predicate": {"lifetime": name, "outlives": others}}:
                    conditions += [f"{name}: {other}" for other in others]
                case _:
                    raise ValueError(f"unknown predicate: {predicate}")
        return (
            f"<{', '.join(parameters)}>" if parameters else "",
            f" where {', '.join(sorted(conditions))}" if conditions else "",
        )

    def function(self, path: str, function: Json) -> str:
        parameters, conditions = self.generics(function["generics"])
        # A caller never writes an argument's name, but `self` makes it a method.
        inputs = [("self: " if name == "self" else "") + self.type(each) for name, each in function["sig"]["inputs"]]
        words = "".join(f"{word} " for word in ("async", "unsafe") if function["header"][f"is_{word}"])
        return f"{path}: {words}fn{parameters}{self.call(inputs, function['sig']['output'])}{conditions}"
