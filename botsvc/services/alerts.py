"""Taking an alert: read it, store it, queue its work. It never waits for an exchange."""

import time
from collections import defaultdict, deque
from dataclasses import dataclass
from datetime import datetime, timedelta
from enum import StrEnum

import structlog
from sqlalchemy import Connection

from botsvc.domain.errors import Refusal
from botsvc.domain.events import AlertRefused, AlertRepeated
from botsvc.domain.people import Hook
from botsvc.domain.work import AlertedOrder
from botsvc.services.core import Core
from botsvc.signals.alert import MAX_AGE, MAX_BYTES, Alert, read_alert, without_secrets
from botsvc.storage import hooks, jobs, outbox
from botsvc.tokens import hash_token

log = structlog.get_logger()

ENTRIES_A_MINUTE = 60
# Counts everything, exits too, so it is set far above any real strategy.
REQUESTS_A_MINUTE = 600
# Covers TradingView's resends: three more tries, five seconds apart.
_RESEND_WINDOW = timedelta(seconds=20)
_SIGNAL_ID_WINDOW = timedelta(days=7)
_STORED_CHARACTERS = 8192
_EXCERPT_CHARACTERS = 300


class Status(StrEnum):
    ACCEPTED = "accepted"
    DUPLICATE = "duplicate"
    REFUSED = "refused"
    TOO_LARGE = "too_large"
    TOO_MANY = "too_many"
    UNKNOWN_HOOK = "unknown_hook"


@dataclass(frozen=True)
class Receipt:
    status: Status
    reason: str | None = None


class Alerts:
    def __init__(self, core: Core) -> None:
        self._core = core
        self._arrivals: dict[int, deque[float]] = defaultdict(deque)
        self._flood_told_at: dict[int, float] = {}

    async def receive(self, token: str, body: bytes) -> Receipt:
        """Returns once the outcome is on disk. If it raises, nothing was stored."""
        now, token_hash = self._core.clock(), hash_token(token)
        hook = await self._core.db.read(hooks.with_token, token_hash)
        if hook is None:
            return Receipt(Status.UNKNOWN_HOOK, "No hook has this URL. /hook in the chat can make a new one.")

        reading: Alert | Receipt
        if self._is_flooded(hook):
            reading = Receipt(Status.TOO_MANY, f"The hook got more than {REQUESTS_A_MINUTE} requests in a minute.")
            if not self._should_tell_of_flood(hook):
                return reading
        else:
            try:
                reading = read_alert(body)
            except Refusal as refusal:
                status = Status.TOO_LARGE if len(body) > MAX_BYTES else Status.REFUSED
                reading = Receipt(status, without_secrets(str(refusal).encode()).replace(token, "…"))
        text = without_secrets(body).replace(token, "…")[:_STORED_CHARACTERS]
        receipt = await self._core.db.write(self._store, hook, reading, text, now)
        log.info("alert", hook=hook.id, status=receipt.status.value)
        return receipt

    def _store(self, connection: Connection, hook: Hook, reading: Alert | Receipt, text: str, now: datetime) -> Receipt:
        receipt = _judge(connection, hook, reading, now) if isinstance(reading, Alert) else reading
        row = {"hook_id": hook.id, "received_at": now, "body": text, "status": receipt.status, "reason": receipt.reason}
        if isinstance(reading, Alert) and receipt.status is Status.ACCEPTED:
            _accept(connection, hook, reading, row, now)
            return receipt
        hooks.add_signal(connection, **row)
        event = AlertRefused(hook.name, receipt.reason, text[:_EXCERPT_CHARACTERS]) if receipt.reason else None
        # Refusals merge only when they are alike, apart from figures such as an age.
        alike = "".join(letter for letter in receipt.reason or "" if not letter.isdigit())
        repeat_key = f"hook {hook.id} {hash_token(alike)[:16]}"
        window = timedelta(seconds=self._core.pace.repeat_seconds)
        outbox.add_repeating(connection, hook.user_id, event or AlertRepeated(hook.name), now, repeat_key, window)
        return receipt

    def _is_flooded(self, hook: Hook) -> bool:
        arrivals, now = self._arrivals[hook.id], time.monotonic()
        while arrivals and arrivals[0] <= now - 60:
            arrivals.popleft()
        if len(arrivals) >= REQUESTS_A_MINUTE:
            return True
        arrivals.append(now)
        return False

    def _should_tell_of_flood(self, hook: Hook) -> bool:
        """Once a minute, so that a flood cannot fill the disk."""
        now = time.monotonic()
        if now - self._flood_told_at.get(hook.id, now - 60) < 60:
            return False
        self._flood_told_at[hook.id] = now
        return True


def _is_entry(alert: Alert) -> bool:
    return any(intent.is_entry for intent in alert.intents)


def _judge(connection: Connection, hook: Hook, alert: Alert, now: datetime) -> Receipt:
    if hooks.is_duplicate(connection, hook.id, alert.fingerprint, now):
        return Receipt(Status.DUPLICATE)
    try:
        alert.check_time(now)
    except Refusal as refusal:
        return Receipt(Status.REFUSED, str(refusal))
    if not hook.account_ids:
        return Receipt(Status.REFUSED, "The hook's accounts have been disconnected. Make a new hook with /hook new.")
    if _is_entry(alert) and hooks.entries_since(connection, hook.id, now - timedelta(minutes=1)) >= ENTRIES_A_MINUTE:
        return Receipt(Status.TOO_MANY, f"The hook has taken {ENTRIES_A_MINUTE} buys in a minute, which is its limit.")
    return Receipt(Status.ACCEPTED)


def _accept(connection: Connection, hook: Hook, alert: Alert, row: dict[str, object], now: datetime) -> None:
    if alert.signal_id:
        duplicate_until = now + _SIGNAL_ID_WINDOW
    else:
        duplicate_until = max(now + _RESEND_WINDOW, alert.fired_at + MAX_AGE if alert.fired_at else now)
    signal_id = hooks.add_signal(
        connection, **row, fingerprint=alert.fingerprint, duplicate_until=duplicate_until, is_entry=_is_entry(alert)
    )
    for account_id in hook.account_ids:
        for intent in alert.intents:
            work = AlertedOrder(intent, hook.name)
            jobs.add(connection, account_id, work, now, alert.expires_at(now), signal_id=signal_id)
