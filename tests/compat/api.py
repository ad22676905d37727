"""Describes a checkout's Python names and signatures, so that a release's can be pinned and compared with today's.

To pin a release, run this file at the top of its checkout: python api.py > released/COMMIT.jsonl
"""

import ast
import dataclasses
import enum
import importlib
import inspect
import json
import sys
from pathlib import Path

PUBLIC_DOMAIN = ("amounts", "errors", "funds", "intents", "market_data", "markets", "orders", "plans", "positions")
# With the modules directly in botsvc.exchanges, these keep their members and arguments. The others keep their names.
PUBLIC_MODULES = {
    *(f"botsvc.{name}" for name in ("config", "clock", "errors", "pace", "throttle", "runtime", "signals.alert")),
    *(f"botsvc.domain.{name}" for name in PUBLIC_DOMAIN),
    *("botsvc.sandbox.exchanges", "botsvc.sandbox.telegram", "handlers.app", "handlers.cli"),
}


def parameters(function):
    """Return the parameters as they are written, without types: "size", "limit=", "*", "**values"."""
    marks = {inspect.Parameter.VAR_POSITIONAL: "*", inspect.Parameter.VAR_KEYWORD: "**"}
    written = []
    for each in inspect.signature(function).parameters.values():
        if each.kind is each.KEYWORD_ONLY and not any(name.startswith("*") for name in written):
            written.append("*")
        written.append(marks.get(each.kind, "") + each.name + "=" * (each.default is not each.empty))
    return written


def interface(value):
    """Return a function's parameters, or a class's members with theirs. Anything else has none."""
    if inspect.isfunction(value) or inspect.ismethod(value):
        return parameters(value)
    if isinstance(value, enum.EnumType):
        return {member.name: member.value for member in value}
    if not inspect.isclass(value):
        return None
    own_classes = [each for each in value.__mro__ if each.__module__.startswith(("botsvc", "handlers"))]
    names = {name for each in own_classes for name in vars(each) if name[0] != "_" or name == "__init__"}
    members = {name: interface(getattr(value, name)) if callable(getattr(value, name)) else None for name in names}
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    return dict(sorted(({field.name: None for field in fields} | members).items()))


def defined_names(path):
    """Return the names that a file defines or exports, apart from private ones, its logger and its type variables."""
    names = []
    for node in ast.parse(path.read_text("utf-8")).body:
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            names.append(node.name)
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            target = node.target if isinstance(node, ast.AnnAssign) else node.targets[0]
            names += [each.id for each in ast.walk(target) if isinstance(each, ast.Name)]
            names += ast.literal_eval(node.value) if names[-1] == "__all__" else []
    return [name for name in names if name[0] != "_" and name != "log" and len(name) > 1]


def main():
    sys.path.insert(0, ".")
    for path in sorted([*Path("botsvc").rglob("*.py"), *Path("handlers").rglob("*.py")]):
        if path.stem == "__main__":
            continue
        module = importlib.import_module(".".join(path.with_suffix("").parts).removesuffix(".__init__"))
        is_public = module.__name__ in PUBLIC_MODULES or path.parent == Path("botsvc/exchanges")
        names = {name: interface(getattr(module, name)) if is_public else None for name in defined_names(path)}
        sys.stdout.write(json.dumps([module.__name__, names], separators=(",", ":")) + "\n")


if __name__ == "__main__":
    main()
