"""CoinDCX. See docs/exchanges/coindcx.md."""
