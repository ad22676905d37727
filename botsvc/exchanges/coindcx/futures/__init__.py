"""CoinDCX perpetual futures.

`venue` serves rules and prices. `session` trades with one API key, using `orders` to find orders and `funding` to read
funding payments. This package imports the adapter's shared modules, and `spot` for its order parser and the price of
USDT.
"""
