"""From a signal and what is held, to what must be closed and opened. An exit never opens anything."""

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
    """On a perpetual, the account's positions. On spot, what the hook has bought, as a long."""

    sizes: Mapping[Side, Decimal]
    # Spot fees that came out of the coins: they count toward a target, but cannot be sold.
    lost_to_fees: Decimal = ZERO
    # The signed remainders of orders in the market that are not yet filled, and whether any of them is an exit.
    in_flight: Decimal = ZERO
    exit_in_flight: bool = False

    def of(self, side: Side) -> Decimal:
        return self.sizes.get(side, ZERO)


@dataclass(frozen=True)
class Decision:
    # How much of each side to close; None is all of it.
    closes: Mapping[Side, Decimal | None] = field(default_factory=dict)
    opens: tuple[Side, Size] | None = None
    # Whether the hook's resting orders in the market must go first.
    clears_orders: bool = False
    remark: str | None = None
    # The side whose orders stay, all the same.
    spared_side: Side | None = None


def decide(
    signal: Signal, ways: TradeDirections, held: CurrentPosition, market: Market, price: Decimal | None
) -> Decision:
    """`price` is needed only to close by value."""
    decision = _decide(signal, ways, held, market, price)
    if signal.trigger and decision.closes:
        raise Refusal("An order against the open position cannot wait for a trigger. Give the entry a “stop_loss”.")
    return decision


def _decide(
    signal: Signal, ways: TradeDirections, held: CurrentPosition, market: Market, price: Decimal | None
) -> Decision:
    can_short = market.pair.kind is not MarketKind.SPOT and ways is not TradeDirections.LONG_ONLY
    action, side = signal.action, signal.action.side
    if signal.position is not None:
        return _to_target(signal, signal.position if can_short else max(ZERO, signal.position), held, market)
    if action is Action.CANCEL:
        return Decision(clears_orders=True)
    if sides := signal.closed_sides:
        closes = {each: _part(signal.size, held.of(each), market, price) for each in sides if held.of(each)}
        spared = sides[0].opposite if len(sides) == 1 else None
        why = "There is nothing to close." + (f" There is no {sides[0].direction}." if spared else "")
        return Decision(closes, None, None in closes.values() or signal.size is None, None if closes else why, spared)

    assert signal.size is not None
    against, may_open = (
        held.of(side.opposite),
        side is Side.BUY or (can_short and (action is Action.SHORT or ways is TradeDirections.BOTH)),
    )
    unopened = None if may_open else _why_no_short(market, action)
    if not against:
        # An entry that still rests would reopen what the strategy has left.
        leaves = action in (Action.LONG, Action.SHORT) or not (may_open or signal.limit)
        remark = None if may_open else f"There is nothing to close. {unopened}"
        return Decision({}, (side, signal.size) if may_open else None, leaves, remark, spared_side=side)
    if action in (Action.LONG, Action.SHORT):
        return Decision({side.opposite: None}, (side, signal.size) if may_open else None, True, unopened)
    if (part := _part(signal.size, against, market, price)) is not None:
        return Decision({side.opposite: part})
    # A strategy's order that turns its position round is the old size plus the new.
    beyond = ZERO if signal.size.measure.is_share else _coins(signal.size, market, price) - against - held.lost_to_fees
    if beyond < market.quantity_step:
        return Decision({side.opposite: None}, clears_orders=True)
    return Decision({side.opposite: None}, (side, Size(beyond, SizeUnit.COINS)) if may_open else None, True, unopened)


def _to_target(signal: Signal, target: Decimal, held: CurrentPosition, market: Market) -> Decision:
    side, step = Side.BUY if target >= 0 else Side.SELL, market.quantity_step
    wanted, have, coming = round_down(abs(target), step), held.of(side), side.sign * held.in_flight
    closes: dict[Side, Decimal | None] = {side.opposite: None} if held.of(side.opposite) else {}
    lacking = wanted - have - held.lost_to_fees
    if not closes and coming and abs(lacking - coming) < step and (wanted or signal.limit):
        return Decision(remark="Orders that are already open will bring the position there.")
    if have and not wanted:
        closes[side] = None
    elif have - wanted >= step:
        closes[side] = round_down(have - wanted, step)
    keeps_orders = not closes and not held.exit_in_flight and 0 <= coming <= lacking
    lacking -= coming if keeps_orders else 0
    decision = Decision(closes, clears_orders=not keeps_orders or not wanted)
    if lacking >= step and signal.shrinks:
        return replace(
            decision, remark=f"The strategy is shrinking its position, so I do not grow yours to {exact(wanted)}."
        )
    if lacking >= step:
        return replace(decision, opens=(side, Size(lacking, SizeUnit.COINS)))
    return (
        decision
        if closes
        else replace(decision, remark="The position is already there." if wanted else "There is nothing to close.")
    )


def _part(size: Size | None, held: Decimal, market: Market, price: Decimal | None) -> Decimal | None:
    if size is None:
        return None
    coins = held * size.amount / HUNDRED if size.measure.is_share else _coins(size, market, price)
    if coins >= held:
        return None
    if coins < market.quantity_step:
        raise Refusal(f"{size} is too little of the position to trade.")
    return round_down(coins, market.quantity_step)


def _coins(size: Size, market: Market, price: Decimal | None) -> Decimal:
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
