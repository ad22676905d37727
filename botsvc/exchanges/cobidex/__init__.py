"""Cobidex spot and perpetuals. See docs/exchanges/cobidex.md."""
