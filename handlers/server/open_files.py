"""Raises the process's limit on open files, and decides how many of them inbound connections may take."""

import resource
from contextlib import suppress

# The second is the most that macOS allows, whatever its hard limit says.
_WANTED = (65_536, 10_240)
_MAX_INBOUND = 4096


def raise_file_limit() -> int:
    """Raise the soft limit on open files as far as is allowed and useful, and return the limit now in force."""
    soft, hard = (
        _WANTED[0] if limit == resource.RLIM_INFINITY else limit for limit in resource.getrlimit(resource.RLIMIT_NOFILE)
    )
    for wanted in _WANTED:
        if (limit := min(wanted, hard)) > soft:
            with suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (limit, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
                return limit
    return soft


def inbound_limit(file_limit: int) -> int:
    """Return the most inbound connections to keep. The other files are for exchanges, Telegram and the database."""
    return min(file_limit // 4, _MAX_INBOUND)
