"""Cobidex spot."""
