"""CoinDCX spot."""
