import pytest


@pytest.hookimpl(wrapper=True)
def pytest_pycollect_makeitem(collector):
    """Keep only the BitDAX cases of the contract suite where it runs against the released adapter."""
    made = yield
    if collector.path.name != "test_released_adapter.py" or not isinstance(made, list):
        return made
    return [test for test in made if test.callspec.params["exchange"] == "bitdax"]
