"""A simulated CoinDCX: spot, margin and futures, over REST and two streams."""
