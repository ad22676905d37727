"""BitDAX spot. See docs/exchanges/bitdax.md."""
