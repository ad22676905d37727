"""A simulated CoinDCX: spot REST and the private spot stream."""
