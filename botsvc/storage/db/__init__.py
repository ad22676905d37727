"""Connections, transactions and locks, with no knowledge of the schema.

Services use `database.Database`. `sqlite` and `postgres` set up the two engines, `prepared` and `libpq` are the fast
path for frequent statements, `after_commit` defers side effects, and `lease` and `write_scope` coordinate replicas.
This package imports nothing else from `storage`.
"""
