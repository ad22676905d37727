"""A simulated Cobidex: spot and futures REST, and the spot price stream."""
