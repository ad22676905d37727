"""CoinDCX's futures: REST routes and the futures stream."""
