"""Checks an alert, stores it and queues its jobs, all in one transaction."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from enum import StrEnum
from functools import partial
from typing import Any

from sqlalchemy import Connection

from botsvc.common.tokens import hash_token
from botsvc.domain.accounts import Hook
from botsvc.domain.errors import Refusal
from botsvc.domain.events import AlertForwarded, AlertRefused, AlertRepeated, Event, SignalRemark, UnconfirmedHookCalled
from botsvc.domain.jobs import ExecuteSignal
from botsvc.domain.orders import LIVE
from botsvc.domain.signals import Signal
from botsvc.domain.trades import hook_tag
from botsvc.parsing.alerts.alert import Alert, fingerprint
from botsvc.services.base.context import ServiceContext
from botsvc.services.risk.trading_state import disk_full_reason
from botsvc.services.webhooks import deduplication
from botsvc.services.webhooks.alert_sequence import apply_fire_order, route_exits
from botsvc.storage.repositories import jobs, orders, outbox, positions, signals, trades

_EXCERPT_CHARACTERS = 300
_FORWARDED_CHARACTERS = 1500
UNCONFIRMED_REASON = "The bot was restored from a backup, and the hook takes no alert until its owner confirms it."


class AlertStatus(StrEnum):
    """What became of an alert. A superseded or forwarded one is stored as such, but answered as accepted."""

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
    """The answer to an alert's sender. `signal_id` is the stored alert's id, if it was stored."""

    status: AlertStatus
    reason: str | None = None
    signal_id: int | None = None


@dataclass(frozen=True)
class IncomingAlert:
    """An alert's text as it arrived, with its hook and the time."""

    hook: Hook
    # With its secrets removed.
    text: str
    at: datetime

    def store(self, connection: Connection, status: AlertStatus, **columns: Any) -> int:
        """Store the alert with this status, and return its id."""
        return signals.add(
            connection, hook_id=self.hook.id, received_at=self.at, body=self.text, status=status, **columns
        )

    def notify(self, connection: Connection, event: Event) -> None:
        """Queue a notification for the hook's user."""
        outbox.add(connection, self.hook.user_id, event, self.at)


def admit_alert(
    connection: Connection, context: ServiceContext, incoming: IncomingAlert, parsed: Alert | AlertResult | None
) -> AlertResult:
    """Store an alert with its outcome, and either queue its jobs, forward its text, or notify the user why not.

    `parsed` is the parsed alert, a refusal that intake has already decided on, or None for text to forward.
    """
    # Exits are refused too: the URL may be one that leaked, and was replaced after the backup.
    is_held = incoming.hook.unconfirmed and not isinstance(parsed, AlertResult)
    if is_held:
        result = AlertResult(AlertStatus.REFUSED, UNCONFIRMED_REASON)
    elif parsed is None:
        result = _forward(connection, incoming)
    else:
        result = parsed if isinstance(parsed, AlertResult) else _admit_signals(connection, incoming, parsed)
    if result.status is AlertStatus.ACCEPTED:
        return result

    hook = incoming.hook
    description = _describe(parsed) if isinstance(parsed, Alert) else None
    signal_id = incoming.store(connection, result.status, reason=result.reason, reading=description)
    excerpt = incoming.text[:_EXCERPT_CHARACTERS]
    event: Event
    if is_held:
        event = UnconfirmedHookCalled(hook.name, excerpt)
    else:
        event = AlertRefused(hook.name, result.reason, excerpt) if result.reason else AlertRepeated(hook.name)
    # Refusals are merged into one notification only if their reasons match, apart from figures such as an age.
    reason_key = "".join(letter for letter in result.reason or "" if not letter.isdigit())
    window = timedelta(seconds=context.timings.repeat_seconds)
    outbox.add_repeating(
        connection, hook.user_id, event, incoming.at, f"hook {hook.id} {hash_token(reason_key)[:16]}", window
    )
    return replace(result, signal_id=signal_id)


def _forward(connection: Connection, incoming: IncomingAlert) -> AlertResult:
    """Pass the text that a notify-only hook received on to its user. It counts toward the hook's rate limit."""
    hook, text_fingerprint = incoming.hook, fingerprint(incoming.text)
    if hook.rules.paused:
        return AlertResult(AlertStatus.REFUSED, "The hook is paused.")
    if deduplication.is_duplicate_text(connection, hook, text_fingerprint, incoming.at):
        return AlertResult(AlertStatus.DUPLICATE)
    if over_limit := _rate_limit_reason(connection, incoming):
        return AlertResult(AlertStatus.TOO_MANY, over_limit)
    signal_id = incoming.store(
        connection,
        AlertStatus.FORWARDED,
        fingerprint=text_fingerprint,
        duplicate_until=deduplication.default_window_end(hook, incoming.at),
        is_entry=True,
    )
    incoming.notify(connection, AlertForwarded(hook.name, incoming.text[:_FORWARDED_CHARACTERS]))
    return AlertResult(AlertStatus.ACCEPTED, signal_id=signal_id)


def _admit_signals(connection: Connection, incoming: IncomingAlert, alert: Alert) -> AlertResult:
    """Check a trading alert and, if it passes, store it and queue its jobs. The caller stores one that does not."""
    hook, now = incoming.hook, incoming.at
    alert = replace(alert, signals=route_exits(connection, hook, alert.signals))
    if deduplication.is_duplicate(connection, hook, alert, now):
        return AlertResult(AlertStatus.DUPLICATE)
    if not hook.account_ids:
        return AlertResult(
            AlertStatus.REFUSED, "The hook's accounts have been disconnected. Make a new hook with /hook new."
        )
    may_enter = any(signal.may_enter for signal in alert.signals)
    over_limit = _rate_limit_reason(connection, incoming) if may_enter else None
    try:
        no_entry = _check_entries(connection, incoming, alert, over_limit)
        _check_scaled_sizes(hook, alert)
    except Refusal as refusal:
        return AlertResult(AlertStatus.TOO_MANY if str(refusal) == over_limit else AlertStatus.REFUSED, str(refusal))
    if deduplication.is_late_duplicate(connection, hook, alert, now):
        return AlertResult(AlertStatus.DUPLICATE)

    current = _drop_superseded(connection, incoming, alert)
    signal_id = incoming.store(
        connection,
        AlertStatus.ACCEPTED if current else AlertStatus.SUPERSEDED,
        reading=_describe(alert),
        market=alert.signals[0].market.symbol,
        fingerprint=alert.fingerprint,
        duplicate_until=deduplication.window_end(hook, alert, now),
        is_entry=may_enter and no_entry is None,
    )
    _queue_jobs(connection, incoming, current, signal_id=signal_id, no_entry=no_entry, expires_at=alert.expires_at(now))
    return AlertResult(AlertStatus.ACCEPTED, signal_id=signal_id)


def _check_entries(connection: Connection, incoming: IncomingAlert, alert: Alert, over_limit: str | None) -> str | None:
    """Return why the alert may only exit, or None if it may also enter.

    Raise a Refusal if it may not enter and has nothing to exit, or if its fire time is in the future.
    """
    hook = incoming.hook
    no_entry = alert.objection(incoming.at) or (
        "The hook is paused. /hook resumes it." if hook.rules.paused else over_limit or disk_full_reason(connection)
    )
    alert.require_exit(no_entry, partial(_has_something_to_exit, connection, hook))
    return no_entry


def _check_scaled_sizes(hook: Hook, alert: Alert) -> None:
    """Raise a Refusal if any account's multiplier makes a size invalid, before a job is queued for any account."""
    for account_id in hook.account_ids:
        for signal in alert.signals:
            signal.times(hook.rules.multiplier_for(account_id))


def _drop_superseded(connection: Connection, incoming: IncomingAlert, alert: Alert) -> list[Signal]:
    """Return the signals to run, given the order in which alerts were fired, and notify the user of any anomaly."""
    hook, current = incoming.hook, []
    for signal in alert.signals:
        effective, remark = apply_fire_order(connection, hook.id, signal, alert.fired_at)
        if effective:
            current.append(effective)
        if remark:
            incoming.notify(connection, SignalRemark(hook.name, str(signal), remark, note=signal.note))
    return current


def _queue_jobs(
    connection: Connection,
    incoming: IncomingAlert,
    current: Sequence[Signal],
    *,
    signal_id: int,
    no_entry: str | None,
    expires_at: datetime,
) -> None:
    """Queue a job for each signal on each of the hook's accounts, scaled by that account's multiplier."""
    hook = incoming.hook
    for account_id in hook.account_ids:
        for signal in current:
            payload = ExecuteSignal(
                signal=signal.times(hook.rules.multiplier_for(account_id)),
                signal_id=signal_id,
                hook_id=hook.id,
                hook_name=hook.name,
                rules=hook.rules,
                no_entry=no_entry,
            )
            jobs.add(connection, account_id, payload, incoming.at, expires_at)


def _rate_limit_reason(connection: Connection, incoming: IncomingAlert) -> str | None:
    """Return a refusal's text if the hook has used up its entries for the last minute."""
    limit = incoming.hook.rules.alerts_a_minute
    if signals.entries_since(connection, incoming.hook.id, incoming.at - timedelta(minutes=1)) < limit:
        return None
    return f"The hook has taken {limit} entries in a minute, which is its limit."


def _has_something_to_exit(connection: Connection, hook: Hook, signal: Signal) -> bool:
    """Return whether the signal could close anything on the hook's accounts.

    It goes by stored state. A live order or a waiting job in the market counts too, as it may open a position.
    """
    market, account_ids = signal.market, hook.account_ids
    open_refs = [row.position.ref for row in positions.open_on(connection, account_ids)]
    open_refs += [
        each.ref
        for account_id in account_ids
        for each in trades.open_on(connection, account_id)
        if each.owner == hook_tag(hook.name) and each.tag
    ]
    # The alert that closed the other side may have been lost.
    if signal.position and any(market.names(ref.pair) and ref.side.sign * signal.position < 0 for ref in open_refs):
        return True
    return signal.may_exit and (
        any(
            market.names(ref.pair) and (signal.position is not None or ref.side is not signal.action.side)
            for ref in open_refs
        )
        or any(market.names(order.pair) for order in orders.in_states(connection, LIVE, account_ids))
        or jobs.any_waiting(connection, account_ids, market.symbol)
    )


def _describe(alert: Alert) -> str:
    return "\n".join(map(str, alert.signals))
