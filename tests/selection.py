"""Divides the tests between `make test` and `make test-more`.

Many tests of the whole service show one behaviour again on each exchange, on PostgreSQL, in a browser or for a table of
inputs. `make test` runs one case of each test, and the rest are marked `slow` here, for `make test-more`. Unit,
contract and simulator tests are never thinned.
"""

import zlib
from collections import defaultdict

import pytest

_WHOLE_SERVICE = ("tests/e2e/", "tests/faults/")


def mark_repeats_slow(items):
    """Mark as slow the tests that need PostgreSQL or a browser, and all but one case of each test of the service.

    The case is chosen by the test's name, so that the quick tests spread over the exchanges and stay the same.
    """
    cases = defaultdict(list)
    for item in items:
        needs_postgres = "postgres_server" in item.fixturenames or "postgres" in _parameters(item).values()
        if needs_postgres or item.nodeid.startswith("tests/browser/"):
            item.add_marker(pytest.mark.slow)
        elif item.nodeid.startswith(_WHOLE_SERVICE) and not item.get_closest_marker("slow"):
            cases[item.path, item.originalname].append(item)
    for (_, name), repeats in cases.items():
        del repeats[zlib.crc32(name.encode()) % len(repeats)]
        for item in repeats:
            item.add_marker(pytest.mark.slow)


def follows_database_option(item):
    """Return whether --database changes what a test runs on. Some name their own database, and some use none."""
    return "database_kind" in item.fixturenames and "database_kind" not in _parameters(item)


def _parameters(item):
    return item.callspec.params if hasattr(item, "callspec") else {}
