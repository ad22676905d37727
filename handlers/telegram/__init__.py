"""The Telegram bot: receives updates, runs commands, and sends replies and notifications.

An update goes from `update_receiver` through `access_middleware` to a handler in `routers`. The handler returns a
`Screen`, usually built in `views`, and `sender` sends it. `notification_delivery` sends what services queue in the
outbox, and `bot` builds the aiogram objects.

This package reaches storage only through services. It imports no exchange adapter and names no exchange.
"""
