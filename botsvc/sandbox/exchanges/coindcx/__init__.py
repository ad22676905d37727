"""A simulated CoinDCX: spot, margin, lending and futures, over REST and two streams.

`sim` assembles it. The other modules here serve spot and what all products share, and `futures`, `margin` and `lending`
serve the rest. It imports only the sandbox's shared modules and `perps`.
"""
