"""Parses the arguments of chat commands.

There is one module for each group of commands: `orders`, `positions`, `funds`, `hooks`, `price_alerts` and `settings`.
They may import the shared parsers directly in `botsvc.parsing`, but not `botsvc.parsing.alerts`.
"""
