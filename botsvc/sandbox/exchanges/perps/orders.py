"""Orders on perpetuals, and the entries they leave in a wallet's history."""

import time
from dataclasses import dataclass, field
from decimal import Decimal
from typing import TYPE_CHECKING, Literal

from botsvc.sandbox.exchanges.model import ZERO, Side

if TYPE_CHECKING:
    from botsvc.sandbox.exchanges.perps.positions import SimPosition

Kind = Literal["market", "limit", "stop_market", "stop_limit", "take_profit_market", "take_profit_limit"]
# The kinds of order that can be a whole position's stop-loss or take-profit.
Guard = Literal["stop_market", "take_profit_market"]
PerpStatus = Literal["untriggered", "open", "filled", "cancelled", "rejected"]
Stage = Literal["default", "exit", "liquidate", "tpsl_exit"]
TimeInForce = Literal["gtc", "ioc", "fok", "post_only"]


def money(amount: Decimal) -> Decimal:
    return round(amount, 8)


def sign(side: Side) -> int:
    return 1 if side == "buy" else -1


def waits_for_rise(kind: Kind, side: Side) -> bool:
    """Return whether a trigger order of this kind and side fires on a rising price."""
    return kind.startswith("stop") == (side == "buy")


@dataclass(eq=False, kw_only=True)
class PerpOrder:
    """An order on a perpetual. `stage` says what created it, in CoinDCX's terms."""

    position: "SimPosition" = field(repr=False)
    side: Side
    kind: Kind
    quantity: Decimal
    price: Decimal | None = None
    trigger: Decimal | None = None
    time_in_force: TimeInForce = "gtc"
    reduce_only: bool = False
    stage: Stage = "default"
    group_id: str | None = None
    # Stop-loss and take-profit triggers to set on the whole position once this order adds to it.
    guards: dict[Guard, Decimal] = field(default_factory=dict)
    # The engine fills in the rest.
    id: str = ""
    status: PerpStatus = "open"
    leverage: Decimal = Decimal(1)
    cross: bool = False
    mark_when_placed: Decimal = ZERO
    trades: list["PerpTrade"] = field(default_factory=list, repr=False)
    created_at: float = field(default_factory=time.time)
    updated_at: float = field(default_factory=time.time)

    @property
    def symbol(self) -> str:
        return self.position.symbol

    @property
    def live(self) -> bool:
        return self.status in ("open", "untriggered")

    @property
    def filled(self) -> Decimal:
        return sum((trade.quantity for trade in self.trades), ZERO)

    @property
    def unfilled(self) -> Decimal:
        return self.quantity - self.filled

    @property
    def average_price(self) -> Decimal:
        """The average fill price, or zero if nothing has filled."""
        if not self.trades:
            return ZERO
        return money(sum(trade.quantity * trade.price for trade in self.trades) / self.filled)

    @property
    def fee(self) -> Decimal:
        return sum((trade.fee for trade in self.trades), ZERO)

    @property
    def opening_value(self) -> Decimal:
        """The value of the unfilled part that would add exposure."""
        if self.reduce_only:
            return ZERO
        quantity = max(ZERO, self.unfilled - self.position.reducible_by(self.side))
        return quantity * (self.price or self.position.wallet.prices.touch(self.symbol, self.side))

    @property
    def held(self) -> Decimal:
        """The margin reserved for the order, in USDT. An untriggered order reserves none."""
        return money(self.opening_value / self.position.leverage) if self.status == "open" else ZERO

    @property
    def crosses(self) -> bool:
        return self.position.wallet.prices.crosses(self.symbol, self.side, self.price)

    @property
    def trigger_reached(self) -> bool:
        if self.trigger is None:
            return False
        mark = self.position.mark
        return mark >= self.trigger if waits_for_rise(self.kind, self.side) else mark <= self.trigger


@dataclass(frozen=True, eq=False, kw_only=True)
class PerpTrade:
    """One fill of a futures order, with its fee and realised profit."""

    id: int
    order: PerpOrder = field(repr=False)
    quantity: Decimal
    price: Decimal
    maker: bool
    fee: Decimal
    profit: Decimal
    at: float = field(default_factory=time.time)


@dataclass(frozen=True, eq=False, kw_only=True)
class FundingPayment:
    """A funding payment that a position made or received."""

    id: int
    position: "SimPosition" = field(repr=False)
    # Negative when the position paid.
    amount: Decimal
    at: float = field(default_factory=time.time)
