"""The command's flags."""

from dataclasses import dataclass

import click

# The ways of reaching the service that each flag applies to.
_APPLIES_TO = {
    "domain": ("compose",),
    "public_url": ("proxy", "tunnel"),
    "trusted_proxies": ("proxy", "tunnel"),
    "backup_dir": ("proxy", "tunnel", "chat"),
}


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

    def refuse_flags_that_do_not_apply(self, way: str) -> None:
        """Raise UsageError for a flag that would be ignored when the service is reached in this way."""
        for name, ways in _APPLIES_TO.items():
            if way not in ways and getattr(self, name) not in (None, "", "none"):
                flag = f"--{name.replace('_', '-')}"
                raise click.UsageError(f"{flag} does not apply when the service is reached by {way}.")
