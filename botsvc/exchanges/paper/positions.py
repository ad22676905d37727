"""The arithmetic of a netted position, in USDT."""

from dataclasses import dataclass, replace
from decimal import Context, Decimal

from botsvc.domain.amounts import HUNDRED, ONE, ZERO, round_down
from botsvc.domain.intents import MarginMode
from botsvc.domain.markets import Pair, Side
from botsvc.exchanges.paper.fees import MONEY_STEP

_ENTRY_DIGITS = Context(prec=12)
PRICE_DIGITS = Context(prec=8)


@dataclass(frozen=True)
class MarketSettings:
    """How an account trades one market."""

    leverage: Decimal
    mode: MarginMode
    maintenance_percent: Decimal

    def margin_for(self, value: Decimal) -> Decimal:
        return round_down(value / self.leverage, MONEY_STEP)


@dataclass(frozen=True)
class PaperPosition:
    # That of the order which opened it.
    id: str
    pair: Pair
    side: Side
    setup: MarketSettings
    quantity: Decimal
    # Its value at entry. An average price would be rounded, and money would leak through it.
    cost: Decimal
    margin: Decimal

    @property
    def is_cross(self) -> bool:
        return self.setup.mode is MarginMode.CROSS

    @property
    def entry(self) -> Decimal:
        return _ENTRY_DIGITS.divide(self.cost, self.quantity)

    @property
    def liquidation_price(self) -> Decimal | None:
        """Where what is left of an isolated margin is the maintenance margin."""
        sign = self.side.sign
        kept = ONE - sign * self.setup.maintenance_percent / HUNDRED
        price = PRICE_DIGITS.divide(self.cost - sign * self.margin, self.quantity * kept)
        return None if self.is_cross or price <= 0 else price

    def profit(self, price: Decimal) -> Decimal:
        return self.side.sign * (self.quantity * price - self.cost)

    def maintenance(self, price: Decimal) -> Decimal:
        return self.quantity * price * self.setup.maintenance_percent / HUNDRED

    def is_liquidated_at(self, mark: Decimal) -> bool:
        end = self.liquidation_price
        return end is not None and self.side.sign * (mark - end) <= 0

    def spare_margin(self, mark: Decimal) -> Decimal:
        """What can be removed: an open loss counts against it, and an open profit does not count."""
        return max(ZERO, self.margin + min(ZERO, self.profit(mark)) - self.setup.margin_for(self.cost))

    def with_setup(self, setup: MarketSettings) -> "PaperPosition":
        """Margin that was added by hand stays."""
        change = setup.margin_for(self.cost) - self.setup.margin_for(self.cost)
        return replace(self, setup=setup, margin=self.margin + change)


def opened(
    order_id: str, pair: Pair, side: Side, setup: MarketSettings, quantity: Decimal, price: Decimal
) -> PaperPosition:
    return PaperPosition(order_id, pair, side, setup, quantity, quantity * price, setup.margin_for(quantity * price))


def net(held: PaperPosition | None, fill: PaperPosition) -> tuple[PaperPosition | None, Decimal]:
    """The position after a fill, which is given as the position that it would open alone; and the profit realised."""
    if held is None:
        return fill, ZERO
    if held.side is fill.side:
        quantity, cost = held.quantity + fill.quantity, held.cost + fill.cost
        return replace(held, quantity=quantity, cost=cost, margin=held.margin + fill.margin), ZERO
    closed = min(held.quantity, fill.quantity)
    held_left, paid = _reduce(held, closed)
    fill_left, got = _reduce(fill, closed)
    return held_left or fill_left, held.side.sign * (got - paid)


def _reduce(held: PaperPosition, quantity: Decimal) -> tuple[PaperPosition | None, Decimal]:
    """What is left, and the cost of what was taken."""
    if quantity == held.quantity:
        return None, held.cost
    cost, margin = (round_down(whole * quantity / held.quantity, MONEY_STEP) for whole in (held.cost, held.margin))
    return replace(held, quantity=held.quantity - quantity, cost=held.cost - cost, margin=held.margin - margin), cost
