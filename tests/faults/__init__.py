"""Tests of the service under kills, lost replies and wrong clocks."""
