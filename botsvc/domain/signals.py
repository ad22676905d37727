"""Signals: the orders that an alert asks for, before any account's position is known.

These classes are stored as JSON, so fields may be added but never renamed.
"""

from dataclasses import dataclass, field, replace
from decimal import Decimal
from enum import StrEnum

from botsvc.domain.amounts import HUNDRED, ZERO, exact
from botsvc.domain.errors import Refusal
from botsvc.domain.intents import ExitLevel, ExitType, Price, Size
from botsvc.domain.markets import MarketKind, MarketName, Side


class Action(StrEnum):
    """What a signal asks for."""

    BUY = "buy"
    SELL = "sell"
    # These two close the other side first, and then open their whole size.
    LONG = "long"
    SHORT = "short"
    CLOSE = "close"
    CLOSE_LONG = "close_long"
    CLOSE_SHORT = "close_short"
    CANCEL = "cancel"
    # Trade whatever is needed to reach `Signal.position`.
    TARGET = "target"

    @property
    def side(self) -> Side:
        return Side.BUY if self in (Action.BUY, Action.LONG, Action.CLOSE_SHORT) else Side.SELL


OPENING = frozenset({Action.BUY, Action.SELL, Action.LONG, Action.SHORT})


@dataclass(frozen=True)
class Signal:
    """One order of an alert, independent of the alert's format and of any account."""

    action: Action
    market: MarketName
    size: Size | None = None
    # For a target: the signed position to end with, and the one that the strategy had before.
    position: Decimal | None = None
    prev_position: Decimal | None = None
    limit: Price | None = None
    trigger: Price | None = None
    # The price on the chart when the alert fired. It measures slippage, and shows a chart of the wrong market.
    chart_price: Decimal | None = None
    leverage: Decimal | None = None
    # The stop-loss and take-profit that were requested.
    levels: dict[ExitType, ExitLevel] = field(default_factory=dict)
    # The distance of a trailing stop, in percent.
    trail: Decimal | None = None
    note: str | None = None
    # Restricts a CLOSE to one side, when it ends a strategy's long or short and must not touch the other.
    closes_only: Side | None = None
    # Why the signal is invalid as an entry. It still runs as an exit.
    flaw: str | None = None
    # The chart's own market, if the hook's symbol map replaced it with `market`.
    chart_market: MarketName | None = None

    @property
    def needs_size(self) -> bool:
        return self.size is None and self.action in OPENING

    @property
    def closed_sides(self) -> tuple[Side, ...]:
        """The position sides that a close applies to. Empty for any other action."""
        if self.action is Action.CLOSE:
            return (self.closes_only,) if self.closes_only else tuple(Side)
        return (self.action.side.opposite,) if self.action in (Action.CLOSE_LONG, Action.CLOSE_SHORT) else ()

    @property
    def shrinks(self) -> bool:
        """Whether it is a target that takes the strategy's position toward flat, and not past it."""
        target, before = self.position, self.prev_position
        return target is not None and (not target or (before is not None and 0 < target / (before or target) < 1))

    @property
    def may_enter(self) -> bool:
        """Whether the signal could open or grow a position, depending on what the account holds."""
        if self.action is Action.TARGET:
            return not self.shrinks
        on_spot = self.market.kind is MarketKind.SPOT
        return self.action in OPENING and not (on_spot and self.action.side is Side.SELL)

    @property
    def may_exit(self) -> bool:
        """Whether the signal could shrink or close a position, depending on what the account holds."""
        if self.action is Action.TARGET:
            return (
                self.prev_position is None
                or not ZERO <= self.prev_position / (self.position or 1) < 1
                or not self.position
            )
        return self.market.kind is not MarketKind.SPOT or not self.may_enter

    def times(self, multiplier: Decimal) -> "Signal":
        """Return the signal with its size and positions scaled by a multiplier.

        A percentage of a position is not scaled, since half is half at any size.
        """
        size, position = self.size, self.position
        sells_all = self.action is Action.SELL and size is not None and size.amount == HUNDRED
        if size is not None and (not size.measure.is_share or (self.may_enter and not sells_all)):
            size = replace(size, amount=size.amount * multiplier)
            if size.measure.is_share and size.amount > HUNDRED:
                raise Refusal(f"With the hook's multiplier, the size would be {size}.")
        before = self.prev_position and self.prev_position * multiplier
        return replace(self, size=size, position=position and position * multiplier, prev_position=before)

    def __str__(self) -> str:
        if self.position is not None:
            return f"position {exact(self.position)} in {self.market.symbol}"
        parts = [
            self.action.replace("_", " "),
            self.market.symbol,
            self.size,
            self.limit and f"@ {exact(self.limit.amount)}",
        ]
        return " ".join(str(part) for part in parts if part)
