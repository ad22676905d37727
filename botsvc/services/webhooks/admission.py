"""The one transaction in which an alert is judged, stored, and turned into jobs."""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from enum import StrEnum
from functools import partial
from typing import Any

from sqlalchemy import Connection

from botsvc.common.tokens import hash_token
from botsvc.domain.accounts import Hook
from botsvc.domain.errors import Refusal
from botsvc.domain.events import AlertForwarded, AlertRefused, AlertRepeated, Event, SignalRemark
from botsvc.domain.jobs import ExecuteSignal
from botsvc.domain.orders import LIVE
from botsvc.domain.signals import Action, Signal
from botsvc.domain.spot_holdings import hook_tag
from botsvc.parsing.alerts.alert import Alert, fingerprint
from botsvc.services.base.context import ServiceContext
from botsvc.services.webhooks.ordering import apply_fire_order, route_exits
from botsvc.storage.repositories import jobs, orders, outbox, positions, signals, spot_holdings

_SIGNAL_ID_WINDOW = timedelta(days=7)
_EXCERPT_CHARACTERS = 300
_FORWARDED_CHARACTERS = 1500


class AlertStatus(StrEnum):
    ACCEPTED = "accepted"
    DUPLICATE = "duplicate"
    SUPERSEDED = "superseded"
    FORWARDED = "forwarded"
    REFUSED = "refused"
    FORBIDDEN = "forbidden"
    TOO_LARGE = "too_large"
    TOO_MANY = "too_many"
    UNKNOWN_HOOK = "unknown_hook"


@dataclass(frozen=True)
class AlertResult:
    status: AlertStatus
    reason: str | None = None
    signal_id: int | None = None


@dataclass(frozen=True)
class IncomingAlert:
    hook: Hook
    # Without its secrets.
    text: str
    at: datetime

    def store(self, connection: Connection, status: AlertStatus, **more: Any) -> int:
        return signals.add(connection, hook_id=self.hook.id, received_at=self.at, body=self.text, status=status, **more)

    def tell(self, connection: Connection, event: Event) -> None:
        outbox.add(connection, self.hook.user_id, event, self.at)


def admit_alert(
    connection: Connection, context: ServiceContext, arrival: IncomingAlert, reading: Alert | AlertResult | None
) -> AlertResult:
    if reading is None:
        receipt = _forward(connection, arrival)
    else:
        receipt = reading if isinstance(reading, AlertResult) else _take(connection, arrival, reading)
    if receipt.status is AlertStatus.ACCEPTED:
        return receipt

    hook = arrival.hook
    described = _described(reading) if isinstance(reading, Alert) else None
    signal_id = arrival.store(connection, receipt.status, reason=receipt.reason, reading=described)
    excerpt = arrival.text[:_EXCERPT_CHARACTERS]
    event = AlertRefused(hook.name, receipt.reason, excerpt) if receipt.reason else AlertRepeated(hook.name)
    # Refusals merge only when they are alike, apart from figures such as an age.
    alike = "".join(letter for letter in receipt.reason or "" if not letter.isdigit())
    window = timedelta(seconds=context.timings.repeat_seconds)
    outbox.add_repeating(
        connection, hook.user_id, event, arrival.at, f"hook {hook.id} {hash_token(alike)[:16]}", window
    )
    return replace(receipt, signal_id=signal_id)


def _forward(connection: Connection, arrival: IncomingAlert) -> AlertResult:
    hook, mark = arrival.hook, fingerprint(arrival.text)
    if hook.rules.paused:
        return AlertResult(AlertStatus.REFUSED, "The hook is paused.")
    if signals.is_duplicate(connection, hook.id, mark, arrival.at, None):
        return AlertResult(AlertStatus.DUPLICATE)
    if too_many := _over_the_rate(connection, arrival):
        return AlertResult(AlertStatus.TOO_MANY, too_many)
    until = arrival.at + timedelta(seconds=hook.rules.duplicate_seconds)
    signal_id = arrival.store(connection, AlertStatus.FORWARDED, fingerprint=mark, duplicate_until=until, is_entry=True)
    arrival.tell(connection, AlertForwarded(hook.name, arrival.text[:_FORWARDED_CHARACTERS]))
    return AlertResult(AlertStatus.ACCEPTED, signal_id=signal_id)


def _take(connection: Connection, arrival: IncomingAlert, alert: Alert) -> AlertResult:
    alert = replace(alert, signals=route_exits(connection, arrival.hook, alert.signals))
    hook, now, market = arrival.hook, arrival.at, alert.signals[0].market.symbol
    is_undated_target = not (alert.fired_at or alert.signal_id) and alert.signals[0].action is Action.TARGET
    if signals.is_duplicate(connection, hook.id, alert.fingerprint, now, market if is_undated_target else None):
        return AlertResult(AlertStatus.DUPLICATE)
    if not hook.account_ids:
        return AlertResult(
            AlertStatus.REFUSED, "The hook's accounts have been disconnected. Make a new hook with /hook new."
        )
    may_enter = any(signal.may_enter for signal in alert.signals)
    too_many = _over_the_rate(connection, arrival) if may_enter else None
    try:
        objection = alert.objection(now) or ("The hook is paused. /hook resumes it." if hook.rules.paused else too_many)
        alert.require_exit(objection, partial(_has_something_to_exit, connection, hook))
        for account_id in hook.account_ids:
            for signal in alert.signals:
                signal.times(hook.rules.multiplier_for(account_id))
    except Refusal as refusal:
        return AlertResult(AlertStatus.TOO_MANY if str(refusal) == too_many else AlertStatus.REFUSED, str(refusal))
    # Past its window, a dated copy could still trade: as an offered exit, or because our clock has been set since.
    long_ago = now - _SIGNAL_ID_WINDOW
    if alert.fired_at and signals.is_duplicate(connection, hook.id, alert.fingerprint, long_ago, None):
        return AlertResult(AlertStatus.DUPLICATE)

    current = []
    for signal in alert.signals:
        steered, remark = apply_fire_order(connection, hook.id, signal, alert.fired_at)
        current += [steered] if steered else []
        if remark:
            arrival.tell(connection, SignalRemark(hook.name, str(signal), remark))
    until = now + (_SIGNAL_ID_WINDOW if alert.signal_id else timedelta(seconds=hook.rules.duplicate_seconds))
    signal_id = arrival.store(
        connection,
        AlertStatus.ACCEPTED if current else AlertStatus.SUPERSEDED,
        reading=_described(alert),
        market=market,
        fingerprint=alert.fingerprint,
        duplicate_until=max(until, alert.expires_at(now)) if alert.fired_at else until,
        is_entry=may_enter and objection is None,
    )
    for account_id in hook.account_ids:
        for signal in current:
            scaled = signal.times(hook.rules.multiplier_for(account_id))
            payload = ExecuteSignal(scaled, signal_id, hook.id, hook.name, hook.rules, no_entry=objection)
            jobs.add(connection, account_id, payload, now, alert.expires_at(now))
    return AlertResult(AlertStatus.ACCEPTED, signal_id=signal_id)


def _over_the_rate(connection: Connection, arrival: IncomingAlert) -> str | None:
    most = arrival.hook.rules.alerts_a_minute
    if signals.entries_since(connection, arrival.hook.id, arrival.at - timedelta(minutes=1)) < most:
        return None
    return f"The hook has taken {most} entries in a minute, which is its limit."


def _has_something_to_exit(connection: Connection, hook: Hook, signal: Signal) -> bool:
    """By what is stored, and with the benefit of the doubt for whatever is under way."""
    market, ids = signal.market, hook.account_ids
    held = [seen.position.ref for seen in positions.open_on(connection, ids)]
    held += [
        each.ref
        for account_id in ids
        for each in spot_holdings.of_account(connection, account_id)
        if each.owner == hook_tag(hook.name)
    ]
    # The alert that closed the other side may have been lost.
    if signal.position and any(market.names(ref.pair) and ref.side.sign * signal.position < 0 for ref in held):
        return True
    return signal.may_exit and (
        any(
            market.names(ref.pair) and (signal.position is not None or ref.side is not signal.action.side)
            for ref in held
        )
        or any(market.names(order.pair) for order in orders.in_states(connection, LIVE, ids))
        or jobs.any_waiting(connection, ids, market.letters)
    )


def _described(alert: Alert) -> str:
    return "\n".join(map(str, alert.signals))
