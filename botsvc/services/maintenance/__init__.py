"""Operating the service.

`backups` backs up, restores and moves the database, `downtime` tells users of stops and starts, `readiness` answers
health probes, and `retention` deletes users and old rows. `health` runs `outages`, `disk_space`, `heartbeat` and
`systemd`, which report the service's own failures. This package may import any service package except `commands`,
`jobs` and `portfolio`, and the layers below botsvc.services.
"""
