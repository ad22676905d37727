"""CoinDCX's futures: REST routes and the futures stream.

`rules` validates requests, `views` formats replies, and the `*_routes` modules and `stream` expose the shared `perps`
engine. It also imports its parent package and the sandbox's shared modules.
"""
