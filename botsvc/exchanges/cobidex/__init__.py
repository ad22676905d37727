"""Cobidex futures. See docs/exchanges/cobidex.md."""
