"""What a link to the web pages, or a session there, allows. Stored as JSON: add, never rename."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from enum import StrEnum

# Of a key, on one link.
MAX_KEY_ATTEMPTS = 5
# Of errands of one kind.
REQUEST_BURST = 10


class GrantPurpose(StrEnum):
    KEY_ENTRY = "key_entry"
    LOGIN = "login"
    SESSION = "session"

    @property
    def lifetime(self) -> timedelta:
        return timedelta(hours=1) if self is GrantPurpose.SESSION else timedelta(minutes=10)


class ExchangeRequest(StrEnum):
    """What a page has to ask an exchange for. A user gets a burst of each, and then one in each `rest`."""

    BALANCES = "balances"
    POSITIONS = "positions"
    REHEARSAL = "rehearsal"

    @property
    def rest(self) -> timedelta:
        return timedelta(seconds=10 if self is ExchangeRequest.BALANCES else 5)

    def wait_time(self, rested_at: datetime, now: datetime) -> timedelta:
        return max(timedelta(), rested_at - now - (REQUEST_BURST - 1) * self.rest)


class Theme(StrEnum):
    SYSTEM = "system"
    LIGHT = "light"
    DARK = "dark"


@dataclass(frozen=True)
class WebGrant:
    purpose: GrantPurpose
    # These four are for key entry.
    exchange: str = ""
    account_name: str = ""
    failures: int = 0
    being_tried: bool = False
    # The rest are for a session. Telegram's web clients show a Mini App in a frame.
    framed: bool = False
    theme: Theme = Theme.SYSTEM
    # When the whole burst of each errand is to be had again.
    rested_at: dict[ExchangeRequest, datetime] = field(default_factory=dict)

    @property
    def tries_left(self) -> int:
        return MAX_KEY_ATTEMPTS - self.failures
