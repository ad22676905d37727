"""Cobidex perpetual futures.

`venue` serves rules and prices, and `contracts` caches the contract list. `session` trades with one API key, and
`cursor` chooses the contracts to poll. This package imports the adapter's shared modules, and not `spot`.
"""
