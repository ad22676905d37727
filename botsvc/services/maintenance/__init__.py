"""Operating the service.

`backups` backs up, restores and moves the database, `daily_backups` schedules that, and `restored_state` decides what a
restore discards or suspends. `health` runs `outages`, `disk_space`, `heartbeat` and `systemd`, which report the
service's own failures, and `readiness` answers health probes. `downtime` and `address_change` tell users of stops,
starts and a new public address. `retention` deletes users and old rows.

This package may import any service package except `commands`, `jobs` and `portfolio`, and the layers below
botsvc.services.
"""
