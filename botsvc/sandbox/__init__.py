"""Simulated exchanges and Telegram on loopback. It imports no adapter, so that it can disagree with one."""
