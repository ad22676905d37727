"""The service's own record of orders, positions and profit.

`order_tracker` applies exchange reports to orders, with `follow_ups` and `pnl` in the same transaction.
`position_tracker` reads and stores positions, and `liquidations` accounts for those that are gone. This package may
import `market_data`, `notifications`, `base` and the layers below botsvc.services.
"""
