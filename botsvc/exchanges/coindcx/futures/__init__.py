"""CoinDCX perpetuals."""
