"""Cobidex's spot side, which shares only its keys with the futures side."""
