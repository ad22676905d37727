"""Margin accounting: moves money between a wallet and its positions, and enforces funds and tier limits."""

from collections.abc import Sequence
from decimal import ROUND_FLOOR, Decimal

from botsvc.sandbox.exchanges.matching import InsufficientFunds
from botsvc.sandbox.exchanges.model import ZERO, Side
from botsvc.sandbox.exchanges.perps.markets import TAKER_FEE_RATE, max_notional, tier_of
from botsvc.sandbox.exchanges.perps.orders import PerpOrder, money, sign
from botsvc.sandbox.exchanges.perps.positions import SimPosition
from botsvc.sandbox.exchanges.prices import to_step


class OverLimit(Exception):
    """A request exceeds a limit, whose value is in `limit`."""

    def __init__(self, limit: Decimal) -> None:
        super().__init__(limit)
        self.limit = limit


class PositionTooLarge(OverLimit):
    """The position would be too large for its leverage. `limit` is the maximum notional."""


class LeverageTooHigh(OverLimit):
    """The leverage is too high for the position's size. `limit` is the maximum leverage."""


class MarginNeeded(OverLimit):
    """The position needs the margin. `limit` is the most that can be removed, in the margin currency."""


class WouldLiquidate(Exception):
    """The change would liquidate the position at once."""


def check_funds_and_size(order: PerpOrder, replacing: PerpOrder | None = None) -> None:
    """Raise PositionTooLarge or InsufficientFunds unless the order fits the size limit and the wallet.

    The order must not have margin reserved yet. An order that only reduces a position always passes.
    """
    position, value = order.position, order.opening_value
    if not value:
        return
    others = [each for each in position.live_orders if each.side == order.side and each not in (order, replacing)]
    exposure = sum((each.opening_value for each in others if each.status == "open"), value)
    if not position.reducible_by(order.side):
        exposure += position.notional
    if exposure > (limit := max_notional(position.leverage)):
        raise PositionTooLarge(limit)
    cost = value / position.leverage + (value * TAKER_FEE_RATE if position.cross else ZERO)
    if money(cost - (replacing.held if replacing else ZERO)) * position.wallet.rate > position.wallet.free:
        raise InsufficientFunds(position.currency)


def reduce(position: SimPosition, quantity: Decimal, price: Decimal, fee_rate: Decimal) -> tuple[Decimal, Decimal]:
    """Close `quantity` of the position, and return the profit and the fee.

    An isolated position never loses more than its margin.
    """
    share = quantity / abs(position.quantity)
    closed = quantity.copy_sign(position.quantity)
    released = money(position.margin * share)
    profit, fee = money(closed * (price - position.entry)), money(quantity * price * fee_rate)
    if not position.cross:
        profit = max(profit, -released)
        fee = min(fee, released + profit)
        position.wallet.credit(released)
    position.wallet.credit(profit - fee)
    position.margin -= released
    position.posted -= money(position.posted * share)
    position.quantity -= closed
    if not position.quantity:
        position.entry, position.frozen = ZERO, False
    return profit, fee


def increase(position: SimPosition, side: Side, quantity: Decimal, price: Decimal, fee_rate: Decimal) -> Decimal:
    """Add `quantity` to the position, post its margin, and return the fee."""
    value = quantity * price
    position.entry = money((position.notional + value) / (abs(position.quantity) + quantity))
    position.quantity += quantity * sign(side)
    _post_margin(position, money(value / position.leverage))
    fee = money(value * fee_rate)
    pay(position, fee)
    return fee


def pay(position: SimPosition, amount: Decimal) -> None:
    """Take a fee or funding payment from the wallet of a cross position, or the margin of an isolated one."""
    if position.cross:
        position.wallet.credit(-amount)
    else:
        position.margin -= amount


def change_leverage(positions: Sequence[SimPosition], leverage: Decimal) -> None:
    """Set the leverage of all the positions, or raise and change none.

    The positions must share one wallet. Margin that was added manually stays.
    """
    for position in positions:
        if leverage > (max_leverage := tier_of(position.notional).leverage):
            raise LeverageTooHigh(Decimal(max_leverage))
    wallet = positions[0].wallet
    free, before = wallet.free, [position.leverage for position in positions]
    for position in positions:
        _set_leverage(position, leverage)
    short_of_funds = wallet.free < min(free, ZERO)
    if short_of_funds or any(position.exhausted for position in positions):
        for position, earlier in zip(positions, before, strict=True):
            _set_leverage(position, earlier)
        raise InsufficientFunds(wallet.currency) if short_of_funds else WouldLiquidate()


def add_margin(position: SimPosition, amount: Decimal) -> None:
    """Move `amount`, in the margin currency, from the wallet to the position."""
    if amount > position.wallet.free:
        raise InsufficientFunds(position.currency)
    _transfer(position, amount)


def remove_margin(position: SimPosition, amount: Decimal) -> None:
    """Move `amount`, in the margin currency, from the position to the wallet.

    What remains, less any unrealised loss, must cover the position at its tier's highest leverage.
    """
    needed = position.notional / tier_of(position.notional).leverage - min(ZERO, position.unrealised)
    spare = max(ZERO, position.margin - needed) * position.wallet.rate
    if amount > spare:
        raise MarginNeeded(to_step(spare, Decimal("0.01"), ROUND_FLOOR))
    _transfer(position, -amount)


def _set_leverage(position: SimPosition, leverage: Decimal) -> None:
    _post_margin(position, money(position.notional / leverage) - money(position.notional / position.leverage))
    position.leverage = leverage


def _post_margin(position: SimPosition, usdt: Decimal) -> None:
    position.posted += usdt
    position.margin += usdt
    if not position.cross:
        position.wallet.credit(-usdt)


def _transfer(position: SimPosition, amount: Decimal) -> None:
    # Avoid _post_margin, whose rounding in USDT would leave dust in an INR wallet.
    usdt = money(amount / position.wallet.rate)
    position.posted += usdt
    position.margin += usdt
    position.wallet.cash -= amount
