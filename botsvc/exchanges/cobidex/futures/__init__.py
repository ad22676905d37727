"""Cobidex perpetuals."""
