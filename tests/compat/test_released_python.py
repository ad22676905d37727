"""Programs written against a release keep working. Each file in released/ pins one release; never edit it."""

import ast
import dataclasses
import importlib
import inspect
import json
import subprocess
import sys
from pathlib import Path

import pytest

from botsvc.old_names import FIELDS, MODULES, SERVICES
from botsvc.storage.repositories import users
from tests.compat.api import interface

ROOT = Path(__file__).parents[2]
RELEASED = [
    json.loads(line)
    for pinned in sorted((Path(__file__).parent / "released").glob("*.jsonl"))
    for line in pinned.read_text("utf-8").splitlines()
]

# What a release had, outside the public modules, and no longer exists under any name.
REMOVED = {
    "botsvc.domain.leveraged_plans": {"CLOSE_ATTEMPTS", "closing_limit"},
    "botsvc.domain.profit": {"Lot", "Closed", "opened", "closed"},
    "botsvc.domain.stakes": {"Stake"},
    "botsvc.domain.work": {"Recounting"},
    "botsvc.services.accounting": {"book_order", "book_vanishing", "adopt_positions"},
    "botsvc.services.closing": {"Closer"},
    "botsvc.services.follow_ups": {"protect_new_fill", "follow_stake", "chase_remainder"},
    "botsvc.services.recounting": {"Recounter"},
    "botsvc.storage.held_stops": {"bracket", "bind", "fire"},
    "botsvc.storage.jobs": {"exists"},
    "botsvc.storage.positions": {"handed_to", "hand_to"},
    "botsvc.storage.results": {"lots_of", "markets_with_lots", "set_lots"},
    "botsvc.storage.stakes": {"get", "save", "remove", "of_account"},
    "botsvc.storage.tables": {"stakes", "lots"},
}

pytestmark = pytest.mark.filterwarnings("ignore:.*the old name still works:DeprecationWarning")


def takes_every_call(released, current):
    """Return whether the released parameters are still there, in order, and every new one is optional."""
    added = current[len(released) :]
    kept = len(current) >= len(released) and all(
        new in (old, f"{old}=") for old, new in zip(released, current, strict=False)
    )
    return kept and all(name.endswith("=") or name.startswith("*") for name in added)


def what_broke(released, current):
    """Return the differences between a pinned interface and the current one that would break a caller."""
    if isinstance(released, list):
        return [] if isinstance(current, list) and takes_every_call(released, current) else [(released, current)]
    if isinstance(released, dict):
        gone = [name for name in released if name not in current]
        return gone or [each for name in released for each in what_broke(released[name], current[name])]
    return [] if released in (None, current) else [(released, current)]


def with_current_fields(released, renamed):
    """Rename a pinned constructor's fields, since its signature shows only the current names but it takes both."""
    return released | {"__init__": [renamed.get(name, name) for name in released["__init__"]]} if renamed else released


def run_python(program):
    return subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True, check=True)


def test_every_released_path_and_name_imports():
    assert len(RELEASED) > 450
    assert all(names[name] is None for path, names in RELEASED for name in REMOVED.get(path, ()))
    kept = [(path, names.keys() - REMOVED.get(path, set())) for path, names in RELEASED]
    modules = [(importlib.import_module(path), names) for path, names in kept if names or path not in REMOVED]
    assert [(module, name) for module, names in modules for name in names if not hasattr(module, name)] == []


def test_public_classes_and_functions_keep_their_members_and_arguments():
    public = [(path, name, shape) for path, names in RELEASED for name, shape in names.items() if shape is not None]
    assert len(public) > 150
    broken = {
        f"{path}.{name}": what_broke(
            with_current_fields(shape, FIELDS.get(path, {}).get(name)),
            interface(getattr(importlib.import_module(path), name)),
        )
        for path, name, shape in public
    }
    assert {name: changes for name, changes in broken.items() if changes} == {}


def test_old_name_is_the_same_object_as_the_new_one():
    for path, old in MODULES.items():
        module = importlib.import_module(path)
        if old.moved_to and not hasattr(module, "__path__"):
            assert module is importlib.import_module(old.moved_to)
        for name, new in old.names.items():
            if isinstance(new, str):
                home, _, new_name = new.rpartition(".")
                current = vars(importlib.import_module(home) if home else module)[new_name]
                assert getattr(module, name) is current, (path, name)


def test_every_form_of_import_works_in_a_new_process():
    printed = run_python(
        "import botsvc.signals.dialects.native\n"
        "from botsvc import pace\n"
        "from botsvc.signals import alert\n"
        "from botsvc.services.execution import Executor\n"
        "from botsvc.domain.orders import *\n"
        "from handlers.pictures.painter import paint\n"
        "print(botsvc.signals.dialects.native.__name__, pace.Pace.__name__, alert.__name__, Executor.__name__,\n"
        "      State.__name__, Order.__name__, paint.__name__)"
    ).stdout
    assert printed.split() == [
        "botsvc.parsing.alerts.dialects.native",
        "Timings",
        "botsvc.parsing.alerts.alert",
        "JobDispatcher",
        "OrderStatus",
        "Order",
        "render_in_thread",
    ]


def test_warning_names_the_replacement_and_the_callers_line():
    warned = run_python("import botsvc.clock\nfrom botsvc.domain.orders import State").stderr
    assert "<string>:1: DeprecationWarning: botsvc.clock is now botsvc.common.clock" in warned
    assert (
        "<string>:2: DeprecationWarning: botsvc.domain.orders.State is now botsvc.domain.orders.OrderStatus" in warned
    )


def test_name_that_never_existed_is_still_an_error():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("botsvc.signals.no_such_module")
    assert not hasattr(importlib.import_module("botsvc.domain.orders"), "NoSuchClass")


async def test_runtime_answers_to_its_released_field_names(world):
    runtime = world.service.runtime
    assert runtime.watchers is runtime.sync_supervisor
    assert runtime.core.pace is runtime.context.timings
    assert dataclasses.replace(runtime, mailbox="another").outbox == "another"


async def test_services_answer_to_their_released_methods_and_arguments(world, user):
    runtime = world.service.runtime
    assert await runtime.vitals.obstacle() is None
    (member,) = await runtime.access.members(await runtime.core.db.read(users.get, user.id))
    await runtime.choices.change(member.user, how=lambda before: dataclasses.replace(before, zone="Asia/Tokyo"))
    assert "Tokyo" in (await user.ask("/summary")).text


def test_every_old_method_and_argument_leads_to_a_current_one():
    for path, old in SERVICES.items():
        members = vars(getattr(importlib.import_module(path), old.class_name))
        methods = {name: member for name, member in members.items() if inspect.isfunction(member)}
        arguments = {name for method in methods.values() for name in inspect.signature(method).parameters}
        assert set(old.methods.values()) <= methods.keys(), path
        assert set(old.arguments.values()) <= arguments, path


def test_repository_imports_no_old_path_or_name():
    old = {path for path, row in MODULES.items() if row.moved_to}
    old |= {f"{where}.{name}" for path, row in MODULES.items() for where in (path, row.moved_to) for name in row.names}
    folders = ("benchmarks", "botsvc", "handlers", "migrations", "tests")
    found = []
    for file in (file for folder in folders for file in (ROOT / folder).rglob("*.py")):
        if "released_adapter" in file.parts:
            continue
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                found += [(file, each.name) for each in node.names if each.name in old]
            elif isinstance(node, ast.ImportFrom):
                paths = [node.module, *(f"{node.module}.{each.name}" for each in node.names)]
                found += [(file, path) for path in paths if path in old]
    assert found == []
