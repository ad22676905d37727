"""CoinDCX's margin orders. Each is a position of its own, backed by the spot wallet.

`orders` is the model, `engine` follows the price, `routes` and `views` are the API, and `controls` is what tests use.
It imports its parent package and the sandbox's shared modules.
"""
