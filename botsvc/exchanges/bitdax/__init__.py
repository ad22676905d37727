"""The adapter for BitDAX, which has only spot markets. See docs/exchanges/bitdax.md.

`exchange` is the entry point and the venue, `session` trades with one key, `rest` signs and sends requests, `parse` and
`market_data` read the replies, and `callback` authenticates order callbacks. BitDAX's API reference and its server
differ in places, so the adapter handles both.

It may import the shared modules of `botsvc.exchanges`, and `botsvc.config`, `domain` and `common`.
"""
