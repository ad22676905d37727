"""The Cobidex adapter: spot and perpetuals.

`exchange` is the entry point. `spot` and `futures` are two separate APIs, each with its own client, venue (public data)
and session (one API key). They share `rest` and `market_data`. The adapter may import the shared modules of
`botsvc.exchanges`, and `config`, `domain`, `common` and `errors`. docs/exchanges/cobidex.md lists the endpoints, limits
and assumptions.
"""
