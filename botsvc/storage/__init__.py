"""Everything that is stored, on SQLite or PostgreSQL.

`db` runs transactions, `tables` is the schema, `repositories` holds the queries for each subject, and `admin` works on
the database as a whole. Imports run one way: admin > repositories > tables > db. Of the rest of botsvc, this package
may import anything but `services` and `runtime`.
"""
