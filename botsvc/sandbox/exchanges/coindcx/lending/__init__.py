"""CoinDCX's lending."""
