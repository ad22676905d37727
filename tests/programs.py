"""Finds the outside programs that some tests run."""

import os
import shutil

import pytest


def require_program(*names):
    """Return the path of the first of these programs that is installed.

    With none, the test is skipped, or fails if REQUIRE_PROGRAMS is set, as it is in CI.
    """
    search_path = os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin"])
    path = next(filter(None, (shutil.which(name, path=search_path) for name in names)), None)
    if path is None:
        (pytest.fail if os.environ.get("REQUIRE_PROGRAMS") else pytest.skip)(f"{names[0]} is not installed")
    return path
