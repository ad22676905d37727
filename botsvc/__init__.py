"""The trading service: its rules, exchange adapters, storage and services.

The `handlers` package holds everything that a person or a webhook talks to. docs/architecture.md maps both.
"""

from botsvc import old_imports

old_imports.install()
