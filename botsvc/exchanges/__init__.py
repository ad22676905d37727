"""The ports that services trade through, and an adapter for each exchange."""
