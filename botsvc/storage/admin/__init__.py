"""Operations on the database as a whole.

`bootstrap` opens and migrates it, `copy` serves backups, `master_key` finds and rotates the encryption key, `retention`
deletes data, and `gauges` counts rows for /metrics. This package may import the rest of `storage`.
"""
