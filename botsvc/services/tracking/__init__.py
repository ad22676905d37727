"""The service's own record of orders, trades, positions and profit.

`order_tracker` applies exchange reports to orders, with `trade_fills` and `follow_ups` in the same transaction.
`trade_book` changes trades and their exit goals, and `closes` sets those goals for a whole position.
`position_tracker` reads and stores positions, and `liquidations` accounts for those that are gone. This package may
import `market_data`, `notifications`, `base` and the layers below botsvc.services.
"""
