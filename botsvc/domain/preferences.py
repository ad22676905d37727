"""What a user has chosen. Stored as JSON: add, never rename."""

from dataclasses import dataclass, field
from datetime import UTC, datetime, tzinfo
from decimal import Decimal
from enum import StrEnum
from zoneinfo import ZoneInfo

from botsvc.domain.amounts import ZERO

CURRENCIES = ("USDT", "INR")


class RescueMode(StrEnum):
    OFF = "off"
    TOP_UP = "topup"
    REDUCE = "reduce"


class NotificationCategory(StrEnum):
    FILLS = "fills"
    ORDERS = "orders"
    REFUSALS = "refusals"
    DUPLICATES = "duplicates"
    CONNECTION = "connection"
    WARNINGS = "warnings"
    DEPOSITS = "deposits"


class NotificationMode(StrEnum):
    ON = "on"
    SILENT = "silent"
    OFF = "off"


@dataclass(frozen=True)
class Preferences:
    # In percent of the way to liquidation, rising.
    steps: tuple[int, ...] = (50, 75, 90)
    rescue: RescueMode = RescueMode.OFF
    # The most that top-ups may add in any 24 hours, in USDT.
    daily_cap: Decimal = ZERO
    volumes: dict[NotificationCategory, NotificationMode] = field(default_factory=dict)
    # What balances and profit are valued in.
    currency: str = "USDT"
    # An IANA name, or an offset such as +05:30.
    zone: str = "UTC"
    summary_hour: int | None = None

    @property
    def time_zone(self) -> tzinfo:
        return datetime.strptime(self.zone, "%z").tzinfo or UTC if self.zone[0] in "+-" else ZoneInfo(self.zone)

    @property
    def rescue_step(self) -> int:
        """The first warning is left to the user, unless it is the only one."""
        return self.steps[min(1, len(self.steps) - 1)]

    def rescues_more_than(self, other: "Preferences") -> bool:
        is_more = (
            self.rescue is not other.rescue or self.daily_cap > other.daily_cap or self.rescue_step < other.rescue_step
        )
        return self.rescue is not RescueMode.OFF and is_more

    def volume(self, subject: NotificationCategory | None) -> NotificationMode:
        if subject is None:
            return NotificationMode.ON
        return self.volumes.get(
            subject, NotificationMode.SILENT if subject is NotificationCategory.DUPLICATES else NotificationMode.ON
        )
