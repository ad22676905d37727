"""Measures how near a position is to liquidation, and decides when to warn the user."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from decimal import Decimal

from botsvc.domain.amounts import HUNDRED, ONE, ZERO
from botsvc.domain.intents import ExitType, MarginMode
from botsvc.domain.markets import MarketKind, Pair
from botsvc.domain.positions import AccountPositions, CrossPool, Position

# Where the cushion at entry is meaningless, the one implied by the leverage is used, up to this share of the position's
# value.
_MAX_FALLBACK_SHARE = Decimal("0.1")
# A cushion at entry below this share of the fallback would be used up with no time to warn.
_MIN_CUSHION_SHARE = Decimal("0.1")
# A top-up aims at this share of the first warning step, which is low enough to re-arm that step.
_SAFE_SHARE = Decimal("0.6")
# A stop that would lose at least this share of the margin is assumed to be the exchange's own.
_EXCHANGE_STOP_SHARE = Decimal("0.8")
# A step is re-armed when the risk falls this many points below it, or a quarter of the step if that is less.
_RECOVERY_POINTS = Decimal(10)


@dataclass(frozen=True)
class LiquidationRisk:
    """How near a position or a cross-margin pool is to liquidation. Amounts are in the quote currency."""

    profit: Decimal
    # How much more can be lost before liquidation.
    cushion: Decimal
    # The cushion at the entry price: the whole way to liquidation, against which `percent` is measured.
    way: Decimal
    # False when `way` is a fallback estimate. Only the distance from the mark is then worth reporting.
    from_entry: bool = True

    @property
    def percent(self) -> Decimal:
        """The percentage of the way to liquidation: 0 at the entry or in profit, and 100 at liquidation."""
        return min(HUNDRED, max(ZERO, (ONE - self.cushion / self.way) * HUNDRED))

    def top_up(self, steps: Sequence[int]) -> Decimal:
        """Return the margin to add to bring the risk safely below the first of the warning `steps`."""
        safe = steps[0] * _SAFE_SHARE / HUNDRED
        needed = -self.profit / safe - self.way if self.from_entry else self.way * (ONE - safe) - self.cushion
        return max(ZERO, needed)


def forced_close_price(position: Position) -> Decimal | None:
    """Return the price at which the exchange closes the position, if there is one.

    This is the liquidation price, except for a margin order, which is never liquidated: its stop-loss closes it.
    """
    is_margin_order = position.ref.pair.kind is MarketKind.MARGIN
    return position.bracket.get(ExitType.STOP_LOSS) if is_margin_order else position.liquidation_price


def margin_helps(position: Position) -> bool:
    """Return whether adding margin would move the forced close price.

    On a margin order, margin moves the stop that the exchange set, but not a nearer one that the user set.
    """
    close_price = forced_close_price(position)
    is_margin_order = position.ref.pair.kind is MarketKind.MARGIN
    return not is_margin_order or (
        close_price is not None and -position.profit(close_price) >= position.margin * _EXCHANGE_STOP_SHARE
    )


def risk_of(position: Position, account: AccountPositions, marks: Mapping[Pair, Decimal]) -> LiquidationRisk | None:
    """Return a position's liquidation risk, which under cross margin is that of the whole pool.

    Return None if the position cannot be liquidated, or if a mark or the pool is missing.
    """
    if position.terms.mode is not MarginMode.CROSS:
        return isolated_risk(position, marks[position.ref.pair]) if position.ref.pair in marks else None
    pooled = [each for each in account.positions if each.terms.mode is MarginMode.CROSS]
    if account.pool is None or any(each.ref.pair not in marks for each in pooled):
        return None
    return cross_risk(pooled, account.pool, marks)


def isolated_risk(position: Position, mark: Decimal) -> LiquidationRisk | None:
    """Return an isolated position's liquidation risk, or None if no price can cost it its margin."""
    close_price = forced_close_price(position)
    if close_price is None or position.terms.mode is MarginMode.CROSS:
        return None
    profit = position.profit(mark)
    cushion = profit - position.profit(close_price)
    if position.ref.pair.kind is MarketKind.MARGIN:
        return LiquidationRisk(profit, cushion, cushion - profit) if cushion > profit else None
    return _build_risk(profit, cushion, _fallback_cushion(position, mark))


def cross_risk(positions: Sequence[Position], pool: CrossPool, marks: Mapping[Pair, Decimal]) -> LiquidationRisk:
    """Return a cross-margin pool's risk, measured as the share lost of its equity above maintenance margin.

    The margin ratio is not used, because it stays low until nearly all of the equity is gone.
    """
    profit = sum((position.profit(marks[position.ref.pair]) for position in positions), ZERO)
    fallback = sum((_fallback_cushion(position, marks[position.ref.pair]) for position in positions), ZERO)
    return _build_risk(profit, pool.funds + profit - pool.maintenance, fallback)


def _fallback_cushion(position: Position, price: Decimal) -> Decimal:
    """Return the cushion that the position's leverage implies, for when the cushion at entry is unusable."""
    return position.quantity * price * min(_MAX_FALLBACK_SHARE, ONE / (position.terms.leverage or ONE))


def _build_risk(profit: Decimal, cushion: Decimal, fallback: Decimal) -> LiquidationRisk:
    at_entry = cushion - profit
    return (
        LiquidationRisk(profit, cushion, at_entry)
        if at_entry > fallback * _MIN_CUSHION_SHARE
        else LiquidationRisk(profit, cushion, fallback, False)
    )


@dataclass(frozen=True)
class WarningState:
    """The liquidation warning last sent for a position or a cross-margin pool."""

    # The step last warned of, in percent; 0 when all are armed.
    step: int = 0
    acknowledged: bool = False
    # When the user was last warned.
    told_at: datetime | None = None


def next_warning_state(
    state: WarningState, percent: Decimal, steps: Sequence[int], now: datetime, repeat: timedelta
) -> WarningState:
    """Return the warning state for a risk of `percent`. A warning is due if `told_at` has changed.

    Each step warns once when it is reached. The last step warns again every `repeat` until it is acknowledged.
    """
    reached = max((step for step in steps if percent >= step), default=0)
    if reached > state.step:
        return WarningState(reached, told_at=now)
    # A step is re-armed only well below its level, so that a price hovering there does not repeat the warning.
    if not is_still_at_step(state.step, percent):
        lower = max((step for step in steps if step < state.step and is_still_at_step(step, percent)), default=0)
        return WarningState(lower, told_at=state.told_at)
    if state.step >= steps[-1] and not state.acknowledged and now - (state.told_at or now) >= repeat:
        return replace(state, told_at=now)
    return state


def is_still_at_step(step: int, percent: Decimal) -> bool:
    """Return whether the risk has not yet fallen far enough below a step to re-arm it."""
    return percent >= step - min(_RECOVERY_POINTS, Decimal(step) / 4)
