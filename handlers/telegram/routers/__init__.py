"""The bot's command and button handlers, with one aiogram router for each topic.

A handler parses its arguments, calls services, and returns a `Screen`, usually built by `views`. Its parameters are
injected by name, so they must match those that `bot.build_dispatcher` provides. A handler registered with `by_name`
serves the command that it is named after. `trading`, `orders` and `positions` trade; `welcome` is the catch-all.

Routers reach storage only through services, and import no exchange adapter.
"""
