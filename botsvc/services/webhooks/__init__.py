"""Takes TradingView alerts from the HTTP request to the order.

`intake` finds the hook and parses the alert. `admission` stores it and queues its jobs, with the help of
`deduplication` and `alert_sequence`. When a job's turn comes, `signal_executor` runs it, using `position_check`.
`settings` and `history` serve /hook and /signals.

Of the other services, it may import `execution`, `risk`, `reconciliation`, `tracking`, `market_data`, `notifications`
and `base`.
"""
