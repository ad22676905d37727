"""The ways in which a simulated market can differ from a tight, deep and open one."""

import time
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Literal, NamedTuple

BookSide = Literal["bid", "ask"]


class Depth(NamedTuple):
    """A thin book: the quantity at each level, and the gap between levels as a fraction of the best price."""

    quantity: Decimal
    step: Decimal


@dataclass
class StrayPrint:
    """A public trade away from the book. `is_last` is true until another trade or price follows it."""

    price: Decimal
    at: float = field(default_factory=time.time)
    is_last: bool = True


@dataclass
class Conditions:
    """The state of one symbol's spot and perpetual markets. None means the usual value."""

    # As a fraction of the mid price.
    spread: Decimal | None = None
    depth: Depth | None = None
    # The price of the only order left on each pulled side, or None if that side is empty.
    pulled: dict[BookSide, Decimal | None] = field(default_factory=dict)
    stray: StrayPrint | None = None
    halted: bool = False
    minimum: Decimal | None = None

    @property
    def stray_price(self) -> Decimal | None:
        """The price of the stray print, while it is the last trade."""
        return self.stray.price if self.stray and self.stray.is_last else None

    def supersede_stray(self) -> None:
        """Record that the stray print, if any, is no longer the last trade."""
        if self.stray:
            self.stray.is_last = False
