"""The trading service, apart from its ways in and out (see the handlers package)."""
