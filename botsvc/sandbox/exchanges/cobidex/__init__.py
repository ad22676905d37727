"""A simulated Cobidex: spot and futures REST, and the spot price stream.

`sim` assembles it. The other modules here serve futures, and `spot` serves the rest. It imports only the sandbox's
shared modules and `perps`.
"""
