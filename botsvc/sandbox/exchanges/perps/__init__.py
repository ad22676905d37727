"""Perpetual futures, shared by the simulators that list them.

`book` holds the state, `engine` matches, triggers and liquidates, `ledger` does the margin accounting, and `controls`
is what tests use. The package is independent of any exchange's wire format, and imports only the shared modules of
`botsvc.sandbox.exchanges`.
"""
