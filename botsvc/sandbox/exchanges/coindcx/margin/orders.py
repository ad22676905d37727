"""A margin order, and the internal orders that enter and exit its position."""

import time
import uuid
from dataclasses import dataclass, field
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal
from typing import Literal

from botsvc.sandbox.exchanges.coindcx.markets import Listing
from botsvc.sandbox.exchanges.model import ZERO, Side, SimAccount
from botsvc.sandbox.exchanges.prices import to_step

# An "init" or "triggered" order has not entered yet, and an "open" one holds a position.
MarginStatus = Literal["init", "triggered", "open", "close", "cancelled"]
InternalStatus = Literal["untriggered", "open", "filled", "cancelled"]
Stage = Literal["stage_entry", "stage_target", "stage_exit"]

# The share of the margin that is lost at the automatic stop, worked out from the reference's one sample.
LOSS_AT_AUTOMATIC_STOP = Decimal("0.925")


@dataclass(eq=False, kw_only=True)
class InternalOrder:
    """An entry, target or exit order that belongs to a margin order."""

    id: int
    stage: Stage
    order_type: str
    price: Decimal | None
    status: InternalStatus = "open"
    fill_price: Decimal = ZERO
    at: float = field(default_factory=time.time)


@dataclass(eq=False, kw_only=True)
class MarginOrder:
    """A margin order, and the position that it holds once it has entered."""

    account: SimAccount = field(repr=False)
    market: Listing = field(repr=False)
    side: Side
    quantity: Decimal
    leverage: Decimal
    order_type: str = "market_order"
    price: Decimal | None = None
    trigger: Decimal | None = None
    target: Decimal | None = None
    trailing: bool = False
    id: str = field(default_factory=lambda: str(uuid.uuid4()))
    status: MarginStatus = "init"
    margin: Decimal = ZERO
    stop_loss: Decimal = ZERO
    # How far a trailing stop keeps from the best price so far, as a fraction of that price.
    trail: Decimal = ZERO
    entry: Decimal = ZERO
    exit: Decimal = ZERO
    internal: list[InternalOrder] = field(default_factory=list, repr=False)
    created_at: float = field(default_factory=time.time)
    updated_at: float = field(default_factory=time.time)

    @property
    def symbol(self) -> str:
        return self.market.symbol

    @property
    def direction(self) -> int:
        return 1 if self.side == "buy" else -1

    @property
    def closing_side(self) -> Side:
        return "sell" if self.side == "buy" else "buy"

    @property
    def waiting(self) -> bool:
        """Whether the order is waiting to enter."""
        return self.status in ("init", "triggered")

    @property
    def active(self) -> Decimal:
        """The unsigned size of the open position, or zero if there is none."""
        return self.quantity if self.status == "open" else ZERO

    @property
    def profit(self) -> Decimal:
        """The realised profit before fees, which is zero until the position closes."""
        return (self.exit - self.entry) * self.quantity * self.direction if self.exit else ZERO

    @property
    def resting_target(self) -> InternalOrder | None:
        return next((each for each in self.internal if each.stage == "stage_target" and each.status == "open"), None)

    def fee_at(self, price: Decimal) -> Decimal:
        return self.quantity * price * self.market.fee_rate

    def margin_at(self, price: Decimal, leverage: Decimal) -> Decimal:
        """Return the margin needed at this price and leverage, with a provision for the entry and exit fees."""
        return round(self.quantity * price / leverage * (1 + 2 * self.market.fee_rate), 8)

    def automatic_stop(self, price: Decimal, margin: Decimal) -> Decimal:
        """Return the stop price at which an entry at `price` loses LOSS_AT_AUTOMATIC_STOP of `margin`."""
        room = margin / self.margin_at(price, Decimal(1)) * LOSS_AT_AUTOMATIC_STOP
        return self.stop_behind(price, room)

    def stop_behind(self, price: Decimal, fraction: Decimal) -> Decimal:
        """Return the stop price that is `fraction` away from `price` on the losing side, rounded to a tick."""
        # Rounded first, so that dust from a division does not cost a whole tick.
        stop = round(price * (1 - fraction * self.direction), self.market.price_precision + 2)
        return max(ZERO, to_step(stop, self.market.price_step, ROUND_CEILING if self.side == "buy" else ROUND_FLOOR))

    def beyond(self, price: Decimal, other: Decimal) -> bool:
        """Return whether `price` is further in the profitable direction than `other`."""
        return (price - other) * self.direction > 0
