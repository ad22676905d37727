"""Finds the outside programs that some tests run."""

import os
import shutil

import pytest


def require_program(*names):
    """Return the path of the first of these programs that is installed.

    With none, the test is skipped, or fails if REQUIRE_PROGRAMS is set, as it is in CI.
    """
    search_path = os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin"])
    for name in names:
        if path := shutil.which(name, path=search_path):
            return path
    (pytest.fail if os.environ.get("REQUIRE_PROGRAMS") else pytest.skip)(f"{names[0]} is not installed")
