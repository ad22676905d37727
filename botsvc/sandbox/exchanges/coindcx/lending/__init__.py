"""CoinDCX's lending.

`book` keeps the loans and `routes` serves them. It imports its parent package and the sandbox's shared modules.
"""
