"""Futures wallets and their positions. Amounts are in USDT unless they say otherwise."""

import time
from dataclasses import dataclass, field
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal
from typing import Literal

from botsvc.sandbox.exchanges.model import ZERO, Side, SimAccount
from botsvc.sandbox.exchanges.perps.markets import PerpMarket, maintenance_margin
from botsvc.sandbox.exchanges.perps.orders import FundingPayment, Guard, PerpOrder, PerpTrade, money, sign
from botsvc.sandbox.exchanges.prices import Prices, to_step

Direction = Literal["long", "short"]
# How much of each margin currency one USDT is worth.
RATES = {"USDT": Decimal(1), "INR": Decimal(90)}


@dataclass(eq=False, kw_only=True)
class SimPosition:
    """A futures position. `quantity` is negative for a short.

    The object remains when the position closes: a flat one keeps its leverage, margin type and orders.
    """

    wallet: "Wallet" = field(repr=False)
    market: PerpMarket = field(repr=False)
    leverage: Decimal
    cross: bool = False
    quantity: Decimal = ZERO
    entry: Decimal = ZERO
    # `posted` is the margin that was put in. When isolated, `margin` is what remains of it after fees and funding.
    posted: Decimal = ZERO
    margin: Decimal = ZERO
    frozen: bool = False
    # The trade that last opened it from flat.
    opened_by: PerpTrade | None = field(default=None, repr=False)
    live_orders: list[PerpOrder] = field(default_factory=list, repr=False)
    # None until the position first changes.
    mark_when_updated: Decimal | None = None
    updated_at: float = field(default_factory=time.time)

    @property
    def symbol(self) -> str:
        return self.market.symbol

    @property
    def currency(self) -> str:
        return self.wallet.currency

    @property
    def mark(self) -> Decimal:
        return self.wallet.prices.mids[self.symbol]

    @property
    def closing_side(self) -> Side:
        return "sell" if self.quantity > 0 else "buy"

    @property
    def notional(self) -> Decimal:
        """The value at the entry price, so that the liquidation price does not move with the mark."""
        return abs(self.quantity) * self.entry

    @property
    def unrealised(self) -> Decimal:
        return money(self.quantity * (self.mark - self.entry))

    @property
    def maintenance(self) -> Decimal:
        return money(maintenance_margin(self.notional))

    @property
    def order_margin(self) -> Decimal:
        return sum((order.held for order in self.live_orders), ZERO)

    @property
    def liquidation_price(self) -> Decimal:
        """The mark price at which the position is liquidated, or zero if there is none.

        Under cross margin, it assumes that prices in other markets do not move.
        """
        if not self.cross or not self.quantity:
            return self.isolated_liquidation_price
        net = sum((each.quantity for each in self.wallet.open(cross=True) if each.market is self.market), ZERO)
        return self._price_after_losing(self.wallet.cross_equity - self.wallet.cross_maintenance, self.mark, net)

    @property
    def isolated_liquidation_price(self) -> Decimal:
        return self._price_after_losing(self.margin - self.maintenance, self.entry, self.quantity)

    @property
    def exhausted(self) -> bool:
        """Whether the position is due to be liquidated."""
        if not self.quantity:
            return False
        if self.cross:
            return self.wallet.cross_equity <= self.wallet.cross_maintenance
        return (self.mark - self.liquidation_price) * self.quantity <= 0

    @property
    def stop_loss(self) -> Decimal | None:
        return order.trigger if (order := self.guard("stop_market")) else None

    @property
    def take_profit(self) -> Decimal | None:
        return order.trigger if (order := self.guard("take_profit_market")) else None

    def guard(self, kind: Guard) -> PerpOrder | None:
        """Return the live stop-loss or take-profit order for the whole position, if there is one."""
        return next((order for order in self.live_orders if order.stage == "tpsl_exit" and order.kind == kind), None)

    def reducible_by(self, side: Side) -> Decimal:
        """Return how much of the position an order on this side could close."""
        return max(ZERO, -self.quantity * sign(side))

    def pending(self, side: Side) -> Decimal:
        """Return the unfilled quantity of the open orders on this side."""
        return sum((each.unfilled for each in self.live_orders if each.side == side and each.status == "open"), ZERO)

    def _price_after_losing(self, amount: Decimal, start: Decimal, quantity: Decimal) -> Decimal:
        if not quantity:
            return ZERO
        rounding = ROUND_CEILING if quantity > 0 else ROUND_FLOOR
        return max(ZERO, to_step(start - amount / quantity, self.market.price_step, rounding))


@dataclass(eq=False, kw_only=True)
class Wallet:
    """An account's futures wallet in one margin currency, with its positions and history."""

    account: SimAccount = field(repr=False)
    currency: str
    prices: Prices = field(repr=False)
    # In the wallet's own currency, without the margin of isolated positions.
    cash: Decimal = ZERO
    positions: dict[tuple[str, Direction | None], SimPosition] = field(default_factory=dict, repr=False)
    history: list[PerpTrade | FundingPayment] = field(default_factory=list, repr=False)

    @property
    def rate(self) -> Decimal:
        """The value of one USDT in the wallet's currency."""
        return RATES[self.currency]

    @property
    def free(self) -> Decimal:
        """The available balance, in the wallet's own currency.

        An unrealised cross loss reduces it, but an unrealised cross profit does not add to it.
        """
        used = self.order_margin(cross=False) + self.order_margin(cross=True) + self.margin(cross=True)
        return self.cash - (used - min(ZERO, self.unrealised(cross=True))) * self.rate

    @property
    def cross_equity(self) -> Decimal:
        return self.cash / self.rate - self.order_margin(cross=False) + self.unrealised(cross=True)

    @property
    def cross_maintenance(self) -> Decimal:
        return sum((position.maintenance for position in self.open(cross=True)), ZERO)

    def open(self, *, cross: bool) -> list[SimPosition]:
        return [position for position in self.positions.values() if position.quantity and position.cross == cross]

    def margin(self, *, cross: bool) -> Decimal:
        return sum((position.margin for position in self.open(cross=cross)), ZERO)

    def unrealised(self, *, cross: bool) -> Decimal:
        return sum((position.unrealised for position in self.open(cross=cross)), ZERO)

    def order_margin(self, *, cross: bool) -> Decimal:
        return sum((position.order_margin for position in self.positions.values() if position.cross == cross), ZERO)

    def credit(self, usdt: Decimal) -> None:
        self.cash += usdt * self.rate
