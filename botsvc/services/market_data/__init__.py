"""Prices and other public market data.

`mark_prices` and `last_prices` keep prices current, `lookup` and `queries` answer questions about a market,
`conversion` values one asset in another, `chart_levels` reads a user's own prices for a chart, and `price_alerts` runs
/watch. This package may import `base` and the layers below botsvc.services.
"""
