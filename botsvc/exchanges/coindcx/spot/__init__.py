"""CoinDCX spot markets.

`venue` serves rules and prices, with `marks` for the prices that trigger stops. `session` trades with one API key, and
`funds` adds sub-accounts and lending. This package imports the adapter's shared modules, and neither `futures` nor
`margin`.
"""
