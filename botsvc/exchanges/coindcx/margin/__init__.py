"""CoinDCX margin orders: leveraged trades in the spot markets.

`venue` wraps the spot venue, `session` trades with one API key, and `parse` splits a margin order into an entry, a
position and an exit. This package imports the adapter's shared modules, `spot`, and one timestamp function of
`futures`.
"""
