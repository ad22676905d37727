"""A simulated CoinDCX: spot and futures, over REST and two streams."""
