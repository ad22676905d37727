"""Moves money between a wallet and its positions, and refuses what the wallet or the tiers cannot bear."""

from collections.abc import Sequence
from decimal import ROUND_FLOOR, Decimal

from botsvc.sandbox.exchanges.matching import InsufficientFunds
from botsvc.sandbox.exchanges.model import ZERO, Side
from botsvc.sandbox.exchanges.perps.markets import TAKER_FEE_RATE, max_notional, tier_of
from botsvc.sandbox.exchanges.perps.orders import PerpOrder, money, sign
from botsvc.sandbox.exchanges.perps.positions import SimPosition
from botsvc.sandbox.exchanges.prices import to_step


class OverLimit(Exception):
    def __init__(self, limit: Decimal) -> None:
        super().__init__(limit)
        self.limit = limit


class PositionTooLarge(OverLimit):
    pass


class LeverageTooHigh(OverLimit):
    pass


class MarginNeeded(OverLimit):
    """The limit is the most that can be removed, in the margin currency."""


class WouldLiquidate(Exception):
    pass


def check_funds_and_size(order: PerpOrder, replacing: PerpOrder | None = None) -> None:
    """For an order that holds nothing yet. One that only reduces always has room."""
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
    """Returns the profit and the fee. An isolated position never loses more than its margin."""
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
    """Returns the fee."""
    value = quantity * price
    position.entry = money((position.notional + value) / (abs(position.quantity) + quantity))
    position.quantity += quantity * sign(side)
    _post(position, money(value / position.leverage))
    fee = money(value * fee_rate)
    pay(position, fee)
    return fee


def pay(position: SimPosition, amount: Decimal) -> None:
    """Fees and funding come out of whatever backs the position."""
    if position.cross:
        position.wallet.credit(-amount)
    else:
        position.margin -= amount


def change_leverage(positions: Sequence[SimPosition], leverage: Decimal) -> None:
    """Changes all of one wallet's positions given, or none. Margin that was added by hand stays."""
    for position in positions:
        if leverage > (most := tier_of(position.notional).leverage):
            raise LeverageTooHigh(Decimal(most))
    wallet = positions[0].wallet
    free, before = wallet.free, [position.leverage for position in positions]
    for position in positions:
        _lever(position, leverage)
    short_of_funds = wallet.free < min(free, ZERO)
    if short_of_funds or any(position.exhausted for position in positions):
        for position, earlier in zip(positions, before, strict=True):
            _lever(position, earlier)
        raise InsufficientFunds(wallet.currency) if short_of_funds else WouldLiquidate()


def add_margin(position: SimPosition, amount: Decimal) -> None:
    """The amount is in the margin currency."""
    if amount > position.wallet.free:
        raise InsufficientFunds(position.currency)
    _transfer(position, amount)


def remove_margin(position: SimPosition, amount: Decimal) -> None:
    """What stays, less any unrealised loss, must carry the position at its tier's highest leverage."""
    needed = position.notional / tier_of(position.notional).leverage - min(ZERO, position.unrealised)
    spare = max(ZERO, position.margin - needed) * position.wallet.rate
    if amount > spare:
        raise MarginNeeded(to_step(spare, Decimal("0.01"), ROUND_FLOOR))
    _transfer(position, -amount)


def _lever(position: SimPosition, leverage: Decimal) -> None:
    _post(position, money(position.notional / leverage) - money(position.notional / position.leverage))
    position.leverage = leverage


def _post(position: SimPosition, usdt: Decimal) -> None:
    position.posted += usdt
    position.margin += usdt
    if not position.cross:
        position.wallet.credit(-usdt)


def _transfer(position: SimPosition, amount: Decimal) -> None:
    # Not through _post, whose rounding in USDT would leave dust in an INR wallet.
    usdt = money(amount / position.wallet.rate)
    position.posted += usdt
    position.margin += usdt
    position.wallet.cash -= amount
