"""The command's flags."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Options:
    """The answers given as flags. None means that the flag was left out."""

    token: str | None
    admins: str | None
    learn_admin: bool
    remove_webhook: bool
    wait: int
    reach: str | None
    domain: str | None
    public_url: str | None
    trusted_proxies: str | None
    heartbeat_url: str | None
    backup_dir: str | None
    offline: bool
