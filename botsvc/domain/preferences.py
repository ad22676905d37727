"""What a user has chosen with /guard and /notify. Stored as JSON: add, never rename."""

from dataclasses import dataclass, field
from decimal import Decimal
from enum import StrEnum

from botsvc.domain.amounts import ZERO


class Rescue(StrEnum):
    OFF = "off"
    TOP_UP = "topup"
    REDUCE = "reduce"


class Subject(StrEnum):
    FILLS = "fills"
    ORDERS = "orders"
    REFUSALS = "refusals"
    DUPLICATES = "duplicates"
    CONNECTION = "connection"
    WARNINGS = "warnings"


class Volume(StrEnum):
    ON = "on"
    SILENT = "silent"
    OFF = "off"


@dataclass(frozen=True)
class Preferences:
    # In percent of the way to liquidation, rising.
    steps: tuple[int, ...] = (50, 75, 90)
    rescue: Rescue = Rescue.OFF
    # The most that top-ups may add in any 24 hours, in USDT.
    daily_cap: Decimal = ZERO
    volumes: dict[Subject, Volume] = field(default_factory=dict)

    @property
    def rescue_step(self) -> int:
        """The first warning is left to the user, unless it is the only one."""
        return self.steps[min(1, len(self.steps) - 1)]

    def rescues_more_than(self, other: "Preferences") -> bool:
        is_more = (
            self.rescue is not other.rescue or self.daily_cap > other.daily_cap or self.rescue_step < other.rescue_step
        )
        return self.rescue is not Rescue.OFF and is_more

    def volume(self, subject: Subject | None) -> Volume:
        if subject is None:
            return Volume.ON
        return self.volumes.get(subject, Volume.SILENT if subject is Subject.DUPLICATES else Volume.ON)
