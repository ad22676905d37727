"""Tests of each exchange adapter against its simulator, with no service around it."""
