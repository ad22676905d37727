"""Web grants: what a link to the web pages, or a session there, allows.

These classes are stored as JSON, so fields may be added but never renamed.
"""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from enum import StrEnum

# How many keys may be tried with one link.
MAX_KEY_ATTEMPTS = 5
# How many exchange requests of one kind a user may make at once.
REQUEST_BURST = 10


class GrantPurpose(StrEnum):
    """What a grant is for: a link to enter an API key, a link to log in, or a logged-in session."""

    KEY_ENTRY = "key_entry"
    LOGIN = "login"
    SESSION = "session"

    @property
    def lifetime(self) -> timedelta:
        return timedelta(hours=1) if self is GrantPurpose.SESSION else timedelta(minutes=10)


class ExchangeRequest(StrEnum):
    """A kind of exchange request that web pages make, each with its own rate limit.

    A user may make REQUEST_BURST requests of a kind at once, and then one in every `rest`.
    """

    BALANCES = "balances"
    POSITIONS = "positions"
    # A dry run of an alert.
    REHEARSAL = "rehearsal"

    @property
    def rest(self) -> timedelta:
        """The time that it takes to regain one request."""
        return timedelta(seconds=10 if self is ExchangeRequest.BALANCES else 5)

    def wait_time(self, rested_at: datetime, now: datetime) -> timedelta:
        """Return how long the next request must wait, if the full burst is available again at `rested_at`."""
        return max(timedelta(), rested_at - now - (REQUEST_BURST - 1) * self.rest)


class Theme(StrEnum):
    """The colour theme of the web pages."""

    SYSTEM = "system"
    LIGHT = "light"
    DARK = "dark"


@dataclass(frozen=True)
class WebGrant:
    """The purpose and state that are stored with a web token."""

    purpose: GrantPurpose
    # For key entry: the account to connect, the failed attempts, and whether a key is being checked right now.
    exchange: str = ""
    account_name: str = ""
    failures: int = 0
    being_tried: bool = False
    # The remaining fields are for a session. `framed` is whether the pages are shown in a frame, as Telegram's web
    # clients do with a Mini App.
    framed: bool = False
    theme: Theme = Theme.SYSTEM
    # For each kind of request, the time at which its full burst is available again.
    rested_at: dict[ExchangeRequest, datetime] = field(default_factory=dict)

    @property
    def tries_left(self) -> int:
        return MAX_KEY_ATTEMPTS - self.failures
