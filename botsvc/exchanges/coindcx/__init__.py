"""CoinDCX spot. See docs/exchanges/coindcx.md."""
