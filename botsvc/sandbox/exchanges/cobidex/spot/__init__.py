"""Cobidex's spot API, which shares only its keys with the futures API.

`gateway` authenticates, the `*_routes` modules answer, `order_manager` applies the order rules, and `stream` pushes
prices. It imports the sandbox's shared modules and its parent package.
"""
