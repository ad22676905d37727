"""What every service is built on.

`context` holds the shared dependencies, `connections` each account's exchange sessions, `shards` this replica's share
of the accounts, and `account_lookup` finds accounts by name. This package imports no other service package, only the
layers below botsvc.services.
"""
