"""Divides the tests between `make test` and `make test-more`.

Many tests of the whole service show one behaviour again on each exchange. `make test` runs each behaviour once, and the
repeats are marked `slow` here, for `make test-more`. The adapters' own tests, in tests/contract, are never thinned.
"""

import zlib
from collections import defaultdict

import pytest

_WHOLE_SERVICE = ("tests/e2e/", "tests/faults/")
# The parameters that choose where a behaviour is shown, and not which behaviour.
_REPEATING = {"where", "exchange", "leveraged", "is_spot", "seed", "database_kind"}


def mark_repeats_slow(items):
    """Mark all but one of each behaviour's repeats as slow.

    The one is chosen by the test's name, so that the quick tests spread over the exchanges and stay the same.
    """
    repeats = defaultdict(list)
    for item in items:
        if item.nodeid.startswith(_WHOLE_SERVICE) and hasattr(item, "callspec") and not item.get_closest_marker("slow"):
            case = {name: value for name, value in item.callspec.params.items() if name not in _REPEATING}
            repeats[item.path, item.originalname, repr(case)].append(item)
    for (_, name, _), group in repeats.items():
        candidates = [item for item in group if item.callspec.params.get("database_kind") != "postgres"] or group
        quick = candidates[zlib.crc32(name.encode()) % len(candidates)]
        for item in group:
            if item is not quick:
                item.add_marker(pytest.mark.slow)


def follows_database_option(item):
    """Return whether --database changes what a test runs on. Some name their own database, and some use none."""
    names_its_own = hasattr(item, "callspec") and "database_kind" in item.callspec.params
    return "database_kind" in item.fixturenames and not names_its_own
