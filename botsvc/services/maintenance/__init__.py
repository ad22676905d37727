"""Operating the service.

`backups` backs up, restores and moves the database, `downtime` tells users of stops and starts, `readiness` answers
health probes, and `retention` deletes users and old rows. This package may import any service package except
`commands`, `jobs` and `portfolio`, and the layers below botsvc.services.

`daily_backups` schedules backups, `restored_state` decides what a restore discards or suspends, and `address_change`
tells users of a new public address.
"""
