"""Cobidex spot markets.

`venue` serves rules and prices, with `stream` for marks. `session` trades with one API key: `cursor` chooses the
markets to poll, and `order_reader` reads their orders. This package imports the adapter's shared modules, and not
`futures`.
"""
