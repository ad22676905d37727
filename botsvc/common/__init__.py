"""General utilities that know nothing about trading.

They cover time (`clock`, `timings`), background tasks (`tasks`), rate limits (`throttle`, `rate_counter`), secrets
(`credentials`, `vault`, `tokens`, `redaction`), observability (`logs`, `metrics`) and text clean-up (`text`). Within
botsvc, this package may import only `botsvc.errors`.
"""
