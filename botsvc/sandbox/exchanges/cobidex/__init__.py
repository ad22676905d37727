"""A simulated Cobidex: futures REST only."""
