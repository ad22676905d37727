"""Coinstore spot. See docs/exchanges/coinstore.md."""
