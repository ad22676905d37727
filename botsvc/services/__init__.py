"""What the service does: take orders and alerts, send them to exchanges, track the results and manage risk.

Each sub-package covers one subject, and imports only those below it in the "Services import one way" contract of
pyproject.toml. Services may import storage, the exchange ports, parsing and the domain. They never import an adapter,
a handler or a Telegram library. `botsvc.runtime` builds them and connects them to each other.
"""
