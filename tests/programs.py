"""Finds the outside programs that some tests run."""

import os
import shutil
import warnings

import pytest


def require_program(*names):
    """Return the path of the first of these programs that is installed.

    With none, the test is skipped, or fails if REQUIRE_PROGRAMS is set, as it is in CI.
    """
    search_path = os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin"])
    path = next(filter(None, (shutil.which(name, path=search_path) for name in names)), None)
    if path is None:
        message = f"This test needs {names[0]} on PATH."
        if os.environ.get("REQUIRE_PROGRAMS"):
            pytest.fail(message, pytrace=False)
        # Warn too, because pytest does not show a skip's reason by default.
        warnings.warn(f"Skipped: {message}", stacklevel=1)
        pytest.skip(message)
    return path
