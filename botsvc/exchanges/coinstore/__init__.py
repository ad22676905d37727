"""The Coinstore adapter: spot only.

`exchange` is the entry point, `venue` serves public data, and `session` trades with one API key. The session delegates
to `order_writer`, `order_reader`, `fill_search`, `stream` and `funds`. All keys share the rate limits in `limits`.
The adapter may import the shared modules of `botsvc.exchanges`, and `config`, `domain`, `common` and `errors`.
docs/exchanges/coinstore.md lists the endpoints, limits and assumptions.
"""
