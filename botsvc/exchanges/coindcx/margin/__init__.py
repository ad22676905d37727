"""CoinDCX margin orders."""
