"""`botsvc doctor`, which checks an installation and says how to fix what is wrong.

`command` is the entry point, `all_checks` runs the checks, and `findings` prints the results. Most other modules check
one subject each. Nothing here writes, so it is safe beside a running service. Unlike the Telegram, web and webhook
handlers, this package may import `botsvc.storage` directly.
"""
