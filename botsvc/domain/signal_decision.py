"""Decides what a signal closes and opens, given the current position. An exit never opens anything."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from decimal import Decimal

from botsvc.domain.amounts import HUNDRED, ZERO, exact, round_down
from botsvc.domain.errors import Refusal
from botsvc.domain.hook_rules import TradeDirections
from botsvc.domain.intents import Size, SizeUnit
from botsvc.domain.markets import Market, MarketKind, Side
from botsvc.domain.plans import size_unit_of
from botsvc.domain.signals import Action, Signal


@dataclass(frozen=True)
class CurrentPosition:
    """The position that a signal acts on.

    On a perpetual it is the account's positions. On spot it is what the hook has bought, counted as a long.
    """

    sizes: Mapping[Side, Decimal]
    # Spot fees that were deducted from the coins. They count toward a target, but cannot be sold.
    lost_to_fees: Decimal = ZERO
    # The signed sum of the unfilled quantities of orders in the market, and whether any of those orders is an exit.
    in_flight: Decimal = ZERO
    exit_in_flight: bool = False

    def of(self, side: Side) -> Decimal:
        return self.sizes.get(side, ZERO)


@dataclass(frozen=True)
class Decision:
    """What to cancel, close and open in order to carry out a signal."""

    # How much of each side to close; None is all of it.
    closes: Mapping[Side, Decimal | None] = field(default_factory=dict)
    opens: tuple[Side, Size] | None = None
    # Whether the hook's resting orders in the market must be cancelled first.
    clears_orders: bool = False
    # An explanation for the user, when less is done than the signal asked for.
    remark: str | None = None
    # The side whose orders are kept even when `clears_orders` is set.
    spared_side: Side | None = None


def decide(
    signal: Signal, directions: TradeDirections, current: CurrentPosition, market: Market, price: Decimal | None
) -> Decision:
    """Decide what to cancel, close and open for a signal.

    `price` is needed only to close by value.
    """
    decision = _decide(signal, directions, current, market, price)
    if signal.trigger and decision.closes:
        raise Refusal("An order against the open position cannot wait for a trigger. Give the entry a “stop_loss”.")
    return decision


def _decide(
    signal: Signal, directions: TradeDirections, current: CurrentPosition, market: Market, price: Decimal | None
) -> Decision:
    can_short = market.pair.kind is not MarketKind.SPOT and directions is not TradeDirections.LONG_ONLY
    action, side = signal.action, signal.action.side
    if signal.position is not None:
        return _decide_target(signal, signal.position if can_short else max(ZERO, signal.position), current, market)
    if action is Action.CANCEL:
        return Decision(clears_orders=True)
    if sides := signal.closed_sides:
        closes = {
            each: _partial_quantity(signal.size, current.of(each), market, price) for each in sides if current.of(each)
        }
        spared = sides[0].opposite if len(sides) == 1 else None
        reason = "There is nothing to close." + (f" There is no {sides[0].direction}." if spared else "")
        return Decision(
            closes, None, None in closes.values() or signal.size is None, None if closes else reason, spared
        )

    assert signal.size is not None
    opposing, may_open = (
        current.of(side.opposite),
        side is Side.BUY or (can_short and (action is Action.SHORT or directions is TradeDirections.BOTH)),
    )
    no_short_reason = None if may_open else _why_no_short(market, action)
    if not opposing:
        # A resting entry would reopen a position that the strategy has exited.
        clears_orders = action in (Action.LONG, Action.SHORT) or not (may_open or signal.limit)
        remark = None if may_open else f"There is nothing to close. {no_short_reason}"
        return Decision({}, (side, signal.size) if may_open else None, clears_orders, remark, spared_side=side)
    if action in (Action.LONG, Action.SHORT):
        return Decision({side.opposite: None}, (side, signal.size) if may_open else None, True, no_short_reason)
    if (part := _partial_quantity(signal.size, opposing, market, price)) is not None:
        return Decision({side.opposite: part})
    # When a strategy reverses its position, its order's size is the old position plus the new one.
    excess = (
        ZERO if signal.size.measure.is_share else _coins(signal.size, market, price) - opposing - current.lost_to_fees
    )
    if excess < market.quantity_step:
        return Decision({side.opposite: None}, clears_orders=True)
    return Decision(
        {side.opposite: None}, (side, Size(excess, SizeUnit.COINS)) if may_open else None, True, no_short_reason
    )


def _decide_target(signal: Signal, target: Decimal, current: CurrentPosition, market: Market) -> Decision:
    """Decide how to reach a signed target position, allowing for orders that are already open."""
    side, step = Side.BUY if target >= 0 else Side.SELL, market.quantity_step
    wanted, actual, pending = round_down(abs(target), step), current.of(side), side.sign * current.in_flight
    closes: dict[Side, Decimal | None] = {side.opposite: None} if current.of(side.opposite) else {}
    shortfall = wanted - actual - current.lost_to_fees
    if not closes and pending and abs(shortfall - pending) < step and (wanted or signal.limit):
        return Decision(remark="Orders that are already open will bring the position there.")
    if actual and not wanted:
        closes[side] = None
    elif actual - wanted >= step:
        closes[side] = round_down(actual - wanted, step)
    keeps_orders = not closes and not current.exit_in_flight and 0 <= pending <= shortfall
    shortfall -= pending if keeps_orders else 0
    decision = Decision(closes, clears_orders=not keeps_orders or not wanted)
    if shortfall >= step and signal.shrinks:
        return replace(
            decision, remark=f"The strategy is shrinking its position, so I do not grow yours to {exact(wanted)}."
        )
    if shortfall >= step:
        return replace(decision, opens=(side, Size(shortfall, SizeUnit.COINS)))
    return (
        decision
        if closes
        else replace(decision, remark="The position is already there." if wanted else "There is nothing to close.")
    )


def _partial_quantity(
    size: Size | None, position_size: Decimal, market: Market, price: Decimal | None
) -> Decimal | None:
    """Return the quantity that `size` closes, or None if it closes the whole position."""
    if size is None:
        return None
    coins = position_size * size.amount / HUNDRED if size.measure.is_share else _coins(size, market, price)
    if coins >= position_size:
        return None
    if coins < market.quantity_step:
        raise Refusal(f"{size} is too little of the position to trade.")
    return round_down(coins, market.quantity_step)


def _coins(size: Size, market: Market, price: Decimal | None) -> Decimal:
    """Convert a size in coins or by value to coins, and refuse any other kind."""
    measure = size_unit_of(size, market.pair)
    if measure is SizeUnit.COINS:
        return size.amount
    if measure is not SizeUnit.VALUE:
        raise Refusal("A risk sizes an entry, and this alert is against the open position. Use long, short or close.")
    if price is None:
        raise Refusal(f"There is no price for {market.pair.symbol} right now, so {size} cannot be turned into coins.")
    return size.amount / price


def _why_no_short(market: Market, action: Action) -> str:
    if market.pair.kind is MarketKind.SPOT:
        return "On spot a hook sells only what it bought, unless its setting “sells” says any."
    if action is Action.SHORT:
        return "The hook is long only, so no short is opened."
    return "A bare sell only closes a long, until the hook is set to trade both ways."
