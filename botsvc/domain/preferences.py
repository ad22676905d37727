"""A user's preferences for the guard, notifications and reports.

These classes are stored as JSON, so fields may be added but never renamed.
"""

from dataclasses import dataclass, field
from datetime import UTC, datetime, tzinfo
from decimal import Decimal
from enum import StrEnum
from zoneinfo import ZoneInfo

from botsvc.domain.amounts import ZERO

CURRENCIES = ("USDT", "INR")


class RescueMode(StrEnum):
    """What the guard does by itself as liquidation nears: nothing, add margin, or reduce the position."""

    OFF = "off"
    TOP_UP = "topup"
    REDUCE = "reduce"


class NotificationCategory(StrEnum):
    """A group of notifications that /notify controls together."""

    FILLS = "fills"
    ORDERS = "orders"
    REFUSALS = "refusals"
    DUPLICATES = "duplicates"
    CONNECTION = "connection"
    WARNINGS = "warnings"
    DEPOSITS = "deposits"


class NotificationMode(StrEnum):
    """Whether notifications are sent normally, sent without a sound, or not sent."""

    ON = "on"
    SILENT = "silent"
    OFF = "off"


@dataclass(frozen=True)
class Preferences:
    """The settings that a user has chosen."""

    # The liquidation warning steps, in percent of the way to liquidation, in ascending order.
    steps: tuple[int, ...] = (50, 75, 90)
    rescue: RescueMode = RescueMode.OFF
    # The most that top-ups may add in any 24 hours, in USDT.
    daily_cap: Decimal = ZERO
    # The notification mode of each category that the user has set.
    volumes: dict[NotificationCategory, NotificationMode] = field(default_factory=dict)
    # The currency in which balances and profit are valued.
    currency: str = "USDT"
    # An IANA name, or an offset such as +05:30.
    zone: str = "UTC"
    # The local hour at which the daily summary is sent. None turns it off.
    summary_hour: int | None = None

    @property
    def time_zone(self) -> tzinfo:
        return datetime.strptime(self.zone, "%z").tzinfo or UTC if self.zone[0] in "+-" else ZoneInfo(self.zone)

    @property
    def rescue_step(self) -> int:
        """The warning step at which the automatic rescue acts.

        It is the second step, so that the user can act on the first, unless there is only one.
        """
        return self.steps[min(1, len(self.steps) - 1)]

    def rescues_more_than(self, other: "Preferences") -> bool:
        """Return whether the rescue is on and, compared with `other`, has a new mode, a higher cap or a lower step."""
        is_more = (
            self.rescue is not other.rescue or self.daily_cap > other.daily_cap or self.rescue_step < other.rescue_step
        )
        return self.rescue is not RescueMode.OFF and is_more

    def notification_mode(self, category: NotificationCategory | None) -> NotificationMode:
        """Return a category's notification mode. By default, duplicates are silent and everything else is on."""
        if category is None:
            return NotificationMode.ON
        return self.volumes.get(
            category, NotificationMode.SILENT if category is NotificationCategory.DUPLICATES else NotificationMode.ON
        )
