"""The trading model: immutable values and pure functions, with no I/O.

`markets`, `orders`, `positions` and `accounts` describe what exists. A chat command is parsed into an intent
(`intents`) and an alert into a signal (`signals`, `signal_decision`). `plans` and `leveraged_plans` turn an intent into
an order that the exchange will accept. `jobs` defines what waits in an account's queue, and `events` what the user is
notified of. Within botsvc, this package may import only `botsvc.common` and `botsvc.errors`.
"""
