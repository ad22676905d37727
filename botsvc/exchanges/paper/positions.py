"""Paper positions and their arithmetic: netting, profit, margin and liquidation price, all in USDT."""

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
    """An account's leverage and margin mode in one market, with that market's maintenance margin rate."""

    leverage: Decimal
    mode: MarginMode
    maintenance_percent: Decimal

    def margin_for(self, value: Decimal) -> Decimal:
        return round_down(value / self.leverage, MONEY_STEP)


@dataclass(frozen=True)
class PaperPosition:
    """An account's net position in one market. It is stored as JSON, as part of the account."""

    # The id of the order that opened it.
    id: str
    pair: Pair
    side: Side
    setup: MarketSettings
    quantity: Decimal
    # The total value at entry. An average price would have to be rounded, which would gain or lose money.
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
        """The price at which an isolated position's remaining margin equals its maintenance margin.

        None for a cross position, and where no positive price would liquidate it.
        """
        sign = self.side.sign
        factor = ONE - sign * self.setup.maintenance_percent / HUNDRED
        price = PRICE_DIGITS.divide(self.cost - sign * self.margin, self.quantity * factor)
        return None if self.is_cross or price <= 0 else price

    def profit(self, price: Decimal) -> Decimal:
        return self.side.sign * (self.quantity * price - self.cost)

    def maintenance(self, price: Decimal) -> Decimal:
        return self.quantity * price * self.setup.maintenance_percent / HUNDRED

    def is_liquidated_at(self, mark: Decimal) -> bool:
        threshold = self.liquidation_price
        return threshold is not None and self.side.sign * (mark - threshold) <= 0

    def spare_margin(self, mark: Decimal) -> Decimal:
        """Return how much margin can be removed. An unrealised loss lowers it, but a profit does not raise it."""
        return max(ZERO, self.margin + min(ZERO, self.profit(mark)) - self.setup.margin_for(self.cost))

    def with_setup(self, setup: MarketSettings) -> "PaperPosition":
        """Return the position under new settings. Margin that the user added is kept."""
        change = setup.margin_for(self.cost) - self.setup.margin_for(self.cost)
        return replace(self, setup=setup, margin=self.margin + change)


def opened(
    order_id: str, pair: Pair, side: Side, settings: MarketSettings, quantity: Decimal, price: Decimal
) -> PaperPosition:
    """Return the position that a fill would open on its own."""
    return PaperPosition(
        order_id, pair, side, settings, quantity, quantity * price, settings.margin_for(quantity * price)
    )


def net(position: PaperPosition | None, fill: PaperPosition) -> tuple[PaperPosition | None, Decimal]:
    """Net a fill against a position, and return the resulting position and the realised profit.

    The fill is given as the position that it would open on its own (see `opened`).
    """
    if position is None:
        return fill, ZERO
    if position.side is fill.side:
        quantity, cost = position.quantity + fill.quantity, position.cost + fill.cost
        return replace(position, quantity=quantity, cost=cost, margin=position.margin + fill.margin), ZERO
    closed = min(position.quantity, fill.quantity)
    position_left, entry_value = _reduce(position, closed)
    fill_left, exit_value = _reduce(fill, closed)
    return position_left or fill_left, position.side.sign * (exit_value - entry_value)


def _reduce(position: PaperPosition, quantity: Decimal) -> tuple[PaperPosition | None, Decimal]:
    """Take `quantity` off a position, and return what remains and the entry cost of the part taken."""
    if quantity == position.quantity:
        return None, position.cost
    cost, margin = (
        round_down(whole * quantity / position.quantity, MONEY_STEP) for whole in (position.cost, position.margin)
    )
    return replace(
        position, quantity=position.quantity - quantity, cost=position.cost - cost, margin=position.margin - margin
    ), cost
