"""Serves the released import paths and names that `old_names.py` lists, each with a DeprecationWarning.

A moved module's old path gives the very same module object as its new one, so `isinstance` and patching work across
both. Type checkers do not see the old names, which keeps them out of this repository.
"""

import inspect
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial, wraps
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

from botsvc.old_names import FIELDS, MODULES, SERVICES, OldService


def install() -> None:
    """Make the old paths importable. It goes first, because it also adds old names to modules that still exist."""
    sys.meta_path.insert(0, _Finder())


class _Finder(MetaPathFinder):
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name in MODULES and (moved_to := MODULES[name].moved_to):
            is_package = any(other.startswith(f"{name}.") for other in MODULES)
            return ModuleSpec(name, _AliasLoader(moved_to), is_package=is_package)
        has_old_names = name in MODULES or name in FIELDS or name in SERVICES
        spec = PathFinder.find_spec(name, path) if has_old_names else None
        if spec and spec.origin:
            spec.loader = _OldNamesLoader(name, spec.origin)
        return spec


class _AliasLoader(Loader):
    """Answers a moved module's old path with the module at its new path."""

    def __init__(self, moved_to: str) -> None:
        self._moved_to = moved_to

    def exec_module(self, module: ModuleType) -> None:
        _warn(module.__name__, self._moved_to)
        # An old package stays an empty one, so that its old submodules are still looked up under its old name.
        if not hasattr(module, "__path__"):
            sys.modules[module.__name__] = moved = import_module(self._moved_to)
            _add_old_names(moved, module.__name__)


class _OldNamesLoader(SourceFileLoader):
    """Loads a module as usual, and then adds the names, fields and methods that it was released with."""

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        if module.__name__ in MODULES:
            _add_old_names(module, module.__name__)
        for class_name, renamed in FIELDS.get(module.__name__, {}).items():
            _add_old_fields(getattr(module, class_name), renamed)
        if service := SERVICES.get(module.__name__):
            _add_old_methods(getattr(module, service.class_name), service)


def _add_old_names(module: ModuleType, old_path: str) -> None:
    renamed = MODULES[old_path].names

    def find(name: str) -> Any:
        # For `from module import *`, which would otherwise see only the current names.
        if name == "__all__":
            return [each for each in (*vars(module), *renamed) if not each.startswith("_")]
        if name not in renamed:
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
        new = renamed[name]
        if not isinstance(new, str):
            _warn(f"{old_path}.{name}", "a member of its argument")
            return new
        path, _, new_name = new.rpartition(".")
        _warn(f"{old_path}.{name}", f"{path or module.__name__}.{new_name}")
        return getattr(import_module(path) if path else module, new_name)

    vars(module)["__getattr__"] = find


def _add_old_fields(cls: type[Any], renamed: Mapping[str, str]) -> None:
    """Let a dataclass be read, and constructed, with the old names of its fields."""
    cls.__init__ = _with_old_arguments(cls.__init__, cls.__name__, renamed)
    _add_old_members(cls, renamed)


def _add_old_methods(cls: type[Any], service: OldService) -> None:
    """Let a service's methods be called by their old names, and with their old keyword arguments."""
    for name, method in list(vars(cls).items()):
        if inspect.isfunction(method) and not name.startswith("_"):
            parameters = inspect.signature(method).parameters
            if renamed := {old: new for old, new in service.arguments.items() if new in parameters}:
                setattr(cls, name, _with_old_arguments(method, method.__qualname__, renamed))
    _add_old_members(cls, service.methods)


def _add_old_members(cls: type[Any], renamed: Mapping[str, str]) -> None:
    def read(name: str, instance: object) -> Any:
        _warn(f"{cls.__name__}.{name}", f"{cls.__name__}.{renamed[name]}")
        return getattr(instance, renamed[name])

    for name in renamed:
        setattr(cls, name, property(partial(read, name)))


def _with_old_arguments(method: Callable[..., Any], owner: str, renamed: Mapping[str, str]) -> Callable[..., Any]:
    @wraps(method)
    def call(self: object, /, *args: Any, **keywords: Any) -> Any:
        # The old name wins, because `dataclasses.replace` also passes the current value under the new name.
        for name in renamed.keys() & keywords.keys():
            _warn(f"{owner}.{name}", f"{owner}.{renamed[name]}")
            keywords[renamed[name]] = keywords.pop(name)
        return method(self, *args, **keywords)

    return call


def _warn(old: str, new: str) -> None:
    # Python shows the warning only if it points at the caller's line. It leaves out importlib's own frames itself.
    level, frame = 1, sys._getframe()
    while frame.f_back and (frame.f_code.co_filename == __file__ or "importlib._bootstrap" in frame.f_code.co_filename):
        level += frame.f_code.co_filename == __file__
        frame = frame.f_back
    warnings.warn(f"{old} is now {new}; the old name still works", DeprecationWarning, stacklevel=level)
