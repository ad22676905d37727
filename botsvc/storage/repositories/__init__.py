"""The queries, with one module for each subject.

A repository function takes a connection first and never commits, so a service can combine several in one transaction
through `Database.read` or `Database.write`. Within `storage`, this package may import `tables` and `db`.
"""
