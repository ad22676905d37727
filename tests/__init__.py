"""The test suite.

`world.py` runs the service against the simulators, and `databases.py` gives each test a fresh database.
"""

import pytest

pytest.register_assert_rewrite("tests.world")
