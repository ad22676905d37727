"""Paper trading: a simulated exchange that uses a real exchange's markets and prices, with virtual money.

`exchange` is the entry point. `venues` and `prices` proxy the real ("followed") exchange. `sessions` implements the
ports by running a matching engine (`matching`, `spot_matching`, `futures_matching`) on an `account`, which
`account_state` loads and saves.

It may import the shared modules of `botsvc.exchanges`, and `botsvc.domain` and `common`. It may not import
`botsvc.storage`, so it is given a `PaperStore`.
"""

TITLE = "Paper"
