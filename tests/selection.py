"""Divides the tests between `make test` and `make test-more`.

Many tests of the whole service show one behaviour again on each exchange, or for a table of inputs. `make test` runs a
few of each test's cases, and the rest are marked `slow` here, for `make test-more`. Unit, contract and simulator tests
are never thinned.
"""

import zlib
from collections import defaultdict

import pytest

_WHOLE_SERVICE = ("tests/e2e/", "tests/faults/")
# The parameters that choose where a behaviour is shown, and not with what input.
_PLACES = {"where", "exchange", "leveraged", "is_spot", "seed", "database_kind"}
_QUICK_INPUTS = 2


def mark_repeats_slow(items):
    """Mark a test's cases as slow, except for its first two inputs, each in one place.

    The place is chosen by the test's name, so that the quick tests spread over the exchanges and stay the same.
    """
    tests = defaultdict(lambda: defaultdict(list))
    for item in items:
        if item.nodeid.startswith(_WHOLE_SERVICE) and hasattr(item, "callspec") and not item.get_closest_marker("slow"):
            inputs = {name: value for name, value in item.callspec.params.items() if name not in _PLACES}
            tests[item.path, item.originalname][repr(inputs)].append(item)
    for (_, name), by_input in tests.items():
        for number, cases in enumerate(by_input.values()):
            candidates = [item for item in cases if item.callspec.params.get("database_kind") != "postgres"] or cases
            quick = candidates[(zlib.crc32(name.encode()) + number) % len(candidates)]
            for item in cases:
                if item is not quick or number >= _QUICK_INPUTS:
                    item.add_marker(pytest.mark.slow)


def follows_database_option(item):
    """Return whether --database changes what a test runs on. Some name their own database, and some use none."""
    names_its_own = hasattr(item, "callspec") and "database_kind" in item.callspec.params
    return "database_kind" in item.fixturenames and not names_its_own
