"""How near a position is to being lost, and when that is worth a warning."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from decimal import Decimal

from botsvc.domain.amounts import HUNDRED, ONE, ZERO
from botsvc.domain.intents import ExitType, MarginMode
from botsvc.domain.markets import MarketKind, Pair
from botsvc.domain.positions import AccountPositions, CrossPool, Position

# Where the way from entry means nothing, what the leverage gives stands in, up to this share of the price.
_LONGEST_STAND_IN = Decimal("0.1")
# A way shorter than this share of that stand-in would be crossed with no time to warn.
_SHORTEST_WAY = Decimal("0.1")
# A top-up aims at this share of the first step, which is far enough back to re-arm it.
_SAFE_SHARE = Decimal("0.6")
# A stop that costs this share of the margin is taken for the exchange's own.
_EXCHANGES_STOP_SHARE = Decimal("0.8")
_RECOVERY_POINTS = Decimal(10)


@dataclass(frozen=True)
class LiquidationRisk:
    """In the quote currency."""

    profit: Decimal
    # What can still be lost before the end, and what could be when the way began.
    cushion: Decimal
    way: Decimal
    # False when the way is a stand-in, and only the distance from the mark is worth telling.
    from_entry: bool = True

    @property
    def percent(self) -> Decimal:
        """Of the way that has been gone: 0 at the entry or in profit, and 100 at the end."""
        return min(HUNDRED, max(ZERO, (ONE - self.cushion / self.way) * HUNDRED))

    def top_up(self, steps: Sequence[int]) -> Decimal:
        """The margin that would bring it back to safety."""
        safe = steps[0] * _SAFE_SHARE / HUNDRED
        needed = -self.profit / safe - self.way if self.from_entry else self.way * (ONE - safe) - self.cushion
        return max(ZERO, needed)


def forced_close_price(position: Position) -> Decimal | None:
    """A margin order is never liquidated: its stop closes it."""
    is_margin_order = position.ref.pair.kind is MarketKind.MARGIN
    return position.bracket.get(ExitType.STOP_LOSS) if is_margin_order else position.liquidation_price


def margin_helps(position: Position) -> bool:
    """Margin moves the stop that an exchange gave a margin order, but not a nearer one that its owner set."""
    end = forced_close_price(position)
    is_margin_order = position.ref.pair.kind is MarketKind.MARGIN
    return not is_margin_order or (end is not None and -position.profit(end) >= position.margin * _EXCHANGES_STOP_SHARE)


def risk_of(position: Position, exposure: AccountPositions, marks: Mapping[Pair, Decimal]) -> LiquidationRisk | None:
    """A cross position's is that of its whole pool. None also when a mark or the pool is lacking."""
    if position.terms.mode is not MarginMode.CROSS:
        return isolated_risk(position, marks[position.ref.pair]) if position.ref.pair in marks else None
    pooled = [each for each in exposure.positions if each.terms.mode is MarginMode.CROSS]
    if exposure.pool is None or any(each.ref.pair not in marks for each in pooled):
        return None
    return cross_risk(pooled, exposure.pool, marks)


def isolated_risk(position: Position, mark: Decimal) -> LiquidationRisk | None:
    """None when no price can cost it its margin."""
    end = forced_close_price(position)
    if end is None or position.terms.mode is MarginMode.CROSS:
        return None
    profit = position.profit(mark)
    cushion = profit - position.profit(end)
    if position.ref.pair.kind is MarketKind.MARGIN:
        return LiquidationRisk(profit, cushion, cushion - profit) if cushion > profit else None
    return _measure(profit, cushion, _stand_in(position, mark))


def cross_risk(positions: Sequence[Position], pool: CrossPool, marks: Mapping[Pair, Decimal]) -> LiquidationRisk:
    """The share lost of the equity above maintenance margin. The margin ratio stays low until nearly all is gone."""
    profit = sum((position.profit(marks[position.ref.pair]) for position in positions), ZERO)
    stand_in = sum((_stand_in(position, marks[position.ref.pair]) for position in positions), ZERO)
    return _measure(profit, pool.funds + profit - pool.maintenance, stand_in)


def _stand_in(position: Position, price: Decimal) -> Decimal:
    return position.quantity * price * min(_LONGEST_STAND_IN, ONE / (position.terms.leverage or ONE))


def _measure(profit: Decimal, cushion: Decimal, stand_in: Decimal) -> LiquidationRisk:
    way = cushion - profit
    return (
        LiquidationRisk(profit, cushion, way)
        if way > stand_in * _SHORTEST_WAY
        else LiquidationRisk(profit, cushion, stand_in, False)
    )


@dataclass(frozen=True)
class WarningState:
    # The step last warned of, in percent; 0 when all are armed.
    step: int = 0
    acknowledged: bool = False
    told_at: datetime | None = None


def next_warning_state(
    alarm: WarningState, percent: Decimal, steps: Sequence[int], now: datetime, repeat: timedelta
) -> WarningState:
    """A warning is due when `told_at` changes."""
    reached = max((step for step in steps if percent >= step), default=0)
    if reached > alarm.step:
        return WarningState(reached, told_at=now)
    # A step is left only well below it, so that a price hovering there repeats nothing.
    if not is_still_at_step(alarm.step, percent):
        lower = max((step for step in steps if step < alarm.step and is_still_at_step(step, percent)), default=0)
        return WarningState(lower, told_at=alarm.told_at)
    if alarm.step >= steps[-1] and not alarm.acknowledged and now - (alarm.told_at or now) >= repeat:
        return replace(alarm, told_at=now)
    return alarm


def is_still_at_step(step: int, percent: Decimal) -> bool:
    return percent >= step - min(_RECOVERY_POINTS, Decimal(step) / 4)
