"""Risk controls: the checks before an order, and the guard that monitors open positions.

`trading_state` and `limits` refuse an order before it is sent. `guard` keeps a `position_monitor` for each account,
which runs `liquidation_warnings` and `stale_data`. These only queue jobs and notifications and set exit goals, and
never send an order. `rescues` checks that a queued rescue is still needed.

Of the other services, it may import `tracking`, `market_data`, `notifications` and `base`.
"""
