"""Finds out from candles whether a stop's price was crossed while the service was down.

These classes are stored as JSON, so fields may be added but never renamed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from decimal import Decimal
from enum import StrEnum

from botsvc.domain.accounts import AccountLabel
from botsvc.domain.intents import ExitType
from botsvc.domain.market_data import Candle
from botsvc.domain.markets import Side
from botsvc.domain.positions import PositionRef


class Crossing(StrEnum):
    """Whether the price reached a stop while the service was down."""

    CROSSED = "crossed"
    # Only in the candle during which the service went down, so perhaps before it did.
    POSSIBLY = "possibly"
    UNKNOWN = "unknown"
    NOT_CROSSED = "not_crossed"


@dataclass(frozen=True)
class WatchedStop:
    """A stop that is watched by the bot, and what the price did while it was not."""

    account: AccountLabel
    position: PositionRef
    exit: ExitType
    price: Decimal
    # For a trailing stop: its distance, in percent.
    trail: Decimal | None
    crossing: Crossing = Crossing.UNKNOWN
    # For a stop that was crossed: the start of the first candle that reached it, and the furthest price past it.
    crossed_at: datetime | None = None
    furthest: Decimal | None = None

    @property
    def is_below(self) -> bool:
        """Whether a falling price reaches it."""
        return (self.exit is ExitType.STOP_LOSS) == (self.position.side is Side.BUY)


def with_crossing(
    stop: WatchedStop, candles: Sequence[Candle], interval: timedelta, since: datetime, until: datetime
) -> WatchedStop:
    """Return the stop with what the candles, oldest first, show of the time between `since` and `until`."""
    during = [each for each in candles if since - interval < each.opened_at <= until]
    prices = {each.opened_at: each.low if stop.is_below else each.high for each in during}
    reached = {at: price for at, price in prices.items() if stop.exit.is_reached(stop.position.side, stop.price, price)}
    if not reached:
        is_covered = bool(during) and candles[0].opened_at <= since
        return replace(stop, crossing=Crossing.NOT_CROSSED if is_covered else Crossing.UNKNOWN)
    return replace(
        stop,
        crossing=Crossing.CROSSED if max(reached) >= since else Crossing.POSSIBLY,
        crossed_at=max(since, min(reached)),
        furthest=(min if stop.is_below else max)(reached.values()),
    )
