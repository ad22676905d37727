"""Adjusts a signal for the earlier alerts of its hook, which may have arrived out of order."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime

from sqlalchemy import Connection

from botsvc.domain.accounts import Hook
from botsvc.domain.markets import MarketKind
from botsvc.domain.signals import Action, Signal
from botsvc.domain.target_ordering import SignalMemory, update_target
from botsvc.storage.repositories import signals

_SUPERSEDED = "It is superseded: an alert that was fired after it came first."


def route_exits(connection: Connection, hook: Hook, alert_signals: Sequence[Signal]) -> tuple[Signal, ...]:
    """Return the signals, with each exit directed to the markets in which the hook has entered.

    `long` on a spot chart opens the perpetual, so that chart's exits must find the position there.
    """
    routed = []
    for signal in alert_signals:
        market = signal.market
        perpetual = replace(market, kind=MarketKind.PERPETUAL)
        is_exit = not signal.may_enter and signal.position is None
        if not (is_exit and hook.rules.kind is None and market != perpetual):
            routed.append(signal)
            continue
        on_spot, on_perpetual = (
            signals.get_memory(connection, hook.id, each.symbol).has_entered for each in (market, perpetual)
        )
        is_sell = signal.action is Action.SELL
        if on_spot or not on_perpetual or (is_sell and hook.rules.sells_any):
            routed.append(signal)
        if on_perpetual and not (is_sell and (on_spot or hook.rules.sells_any)):
            routed.append(replace(signal, market=perpetual, action=Action.CLOSE_LONG if is_sell else signal.action))
    return tuple(routed)


def apply_fire_order(
    connection: Connection, hook_id: int, signal: Signal, fired_at: datetime | None
) -> tuple[Signal | None, str | None]:
    """Record a signal in the hook's memory of its market, and return the signal to run and a remark for the user.

    The signal is None if an alert that was fired later has superseded it.
    """
    before = signals.get_memory(connection, hook_id, signal.market.symbol)
    after, current, remark = (_apply_order if signal.position is None else _apply_target)(before, signal, fired_at)
    after = replace(after, has_entered=after.has_entered or signal.may_enter)
    if after != before:
        signals.set_memory(connection, hook_id, signal.market.symbol, after)
    return current, remark


def _apply_order(
    memory: SignalMemory, signal: Signal, fired_at: datetime | None
) -> tuple[SignalMemory, Signal | None, str | None]:
    """Drop an entry that was fired before the hook last left its side, and record the sides that a signal leaves."""
    if fired_at is None:
        return memory, signal, None
    if signal.may_enter and fired_at < memory.left_at.get(signal.action.side, fired_at):
        return memory, None, _SUPERSEDED
    reverses = signal.action in (Action.LONG, Action.SHORT)
    exited_sides = [signal.action.side.opposite] if reverses else signal.closed_sides if signal.size is None else []
    left_at = {side: max(fired_at, memory.left_at.get(side, fired_at)) for side in exited_sides if not signal.limit}
    return replace(memory, left_at=memory.left_at | left_at), signal, None


def _apply_target(
    memory: SignalMemory, signal: Signal, fired_at: datetime | None
) -> tuple[SignalMemory, Signal | None, str | None]:
    """Update the hook's latest target, and return the new memory, the target to trade to, and a remark."""
    assert signal.position is not None
    update = update_target(memory.course, (signal.prev_position, signal.position), fired_at)
    after, latest = replace(memory, course=update.latest), update.latest
    if update.is_superseded:
        return after, None, " ".join(filter(None, [_SUPERSEDED, update.remark]))
    if latest.target != signal.position:
        signal = Signal(Action.TARGET, signal.market, position=latest.target, prev_position=latest.came_from)
    elif signal.prev_position is None and memory.course:
        signal = replace(signal, prev_position=memory.course.target)
    return after, signal, update.remark
