"""A simulated BitDAX: REST and order callbacks."""
