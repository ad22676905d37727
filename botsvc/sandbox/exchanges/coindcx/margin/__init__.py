"""CoinDCX's margin orders. Each is a position of its own, backed from the spot wallet."""
