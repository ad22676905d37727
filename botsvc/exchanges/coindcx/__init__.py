"""The CoinDCX adapter: spot, perpetuals and margin orders.

`exchange` is the entry point. `spot`, `futures` and `margin` each have a venue (public data), a session (one API key)
and a `parse` module, and they share the modules beside them, such as `rest` and `stream`. The adapter may import the
shared modules of `botsvc.exchanges`, and `config`, `domain`, `common` and `errors`. docs/exchanges/coindcx.md lists the
endpoints, limits and assumptions.
"""
