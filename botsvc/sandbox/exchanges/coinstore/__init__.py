"""A simulated Coinstore, which is spot only."""
