from tests.network.servers import network  # noqa: F401
