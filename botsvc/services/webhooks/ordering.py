"""Reading a signal in the light of its hook's earlier ones."""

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


def route_exits(connection: Connection, hook: Hook, given: Sequence[Signal]) -> tuple[Signal, ...]:
    """`long` on a spot chart opens the perpetual, so that chart's exits must find it there."""
    placed = []
    for signal in given:
        market = signal.market
        perpetual = replace(market, kind=MarketKind.PERPETUAL)
        is_exit = not signal.may_enter and signal.position is None
        if not (is_exit and hook.rules.kind is None and market != perpetual):
            placed.append(signal)
            continue
        on_spot, on_perpetual = (
            signals.get_memory(connection, hook.id, each.symbol).has_entered for each in (market, perpetual)
        )
        is_sell = signal.action is Action.SELL
        if on_spot or not on_perpetual or (is_sell and hook.rules.sells_any):
            placed.append(signal)
        if on_perpetual and not (is_sell and (on_spot or hook.rules.sells_any)):
            placed.append(replace(signal, market=perpetual, action=Action.CLOSE_LONG if is_sell else signal.action))
    return tuple(placed)


def apply_fire_order(
    connection: Connection, hook_id: int, signal: Signal, fired_at: datetime | None
) -> tuple[Signal | None, str | None]:
    """None for one that an alert fired after it has outdated. Also returns what the user should know."""
    before = signals.get_memory(connection, hook_id, signal.market.symbol)
    after, current, remark = (_order if signal.position is None else _target)(before, signal, fired_at)
    after = replace(after, has_entered=after.has_entered or signal.may_enter)
    if after != before:
        signals.set_memory(connection, hook_id, signal.market.symbol, after)
    return current, remark


def _order(
    record: SignalMemory, signal: Signal, fired_at: datetime | None
) -> tuple[SignalMemory, Signal | None, str | None]:
    if fired_at is None:
        return record, signal, None
    if signal.may_enter and fired_at < record.left_at.get(signal.action.side, fired_at):
        return record, None, _SUPERSEDED
    reverses = signal.action in (Action.LONG, Action.SHORT)
    left = [signal.action.side.opposite] if reverses else signal.closed_sides if signal.size is None else []
    left_at = {side: max(fired_at, record.left_at.get(side, fired_at)) for side in left if not signal.limit}
    return replace(record, left_at=record.left_at | left_at), signal, None


def _target(
    record: SignalMemory, signal: Signal, fired_at: datetime | None
) -> tuple[SignalMemory, Signal | None, str | None]:
    assert signal.position is not None
    turn = update_target(record.course, (signal.prev_position, signal.position), fired_at)
    after, course = replace(record, course=turn.course), turn.course
    if turn.is_superseded:
        return after, None, " ".join(filter(None, [_SUPERSEDED, turn.remark]))
    if course.target != signal.position:
        signal = Signal(Action.TARGET, signal.market, position=course.target, prev_position=course.came_from)
    elif signal.prev_position is None and record.course:
        signal = replace(signal, prev_position=record.course.target)
    return after, signal, turn.remark
