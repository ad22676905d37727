"""Taking an alert: read it, store it, queue its work. It never waits for an exchange."""

from collections.abc import Hashable
from ipaddress import ip_address

import structlog

from botsvc.common import metrics
from botsvc.common.rate_counter import RateCounter
from botsvc.common.tokens import hash_token
from botsvc.domain.accounts import Hook
from botsvc.domain.errors import Refusal
from botsvc.domain.hook_rules import HookMode
from botsvc.parsing.alerts.alert import MAX_BYTES, TOO_LARGE, Alert, read_alert, without_secrets
from botsvc.services.base.context import ServiceContext
from botsvc.services.webhooks.admission import AlertResult, AlertStatus, IncomingAlert, admit_alert
from botsvc.storage.db.write_scope import writing_for
from botsvc.storage.repositories import hooks

__all__ = ["AlertIntake", "AlertResult", "AlertStatus"]

log = structlog.get_logger()

# Counts everything, exits too, so it is set far above any real strategy.
REQUESTS_A_MINUTE = 600
USERS_REQUESTS_A_MINUTE = 3000
MISSES_A_MINUTE = 30
_GUESSES_AT_ONCE = 4
_NO_HOOK = AlertResult(AlertStatus.UNKNOWN_HOOK, "No hook has this URL. /hook in the chat can make a new one.")
_GUESSING = AlertResult(AlertStatus.TOO_MANY, "Too many requests from this address were for hooks that do not exist.")
TRADINGVIEW_ADDRESSES = frozenset(map(ip_address, ("52.89.214.238", "34.212.75.30", "54.218.53.128", "52.32.178.7")))
_STORED_CHARACTERS = 8192


class AlertIntake:
    def __init__(self, context: ServiceContext) -> None:
        self._context = context
        self._by_hook, self._by_user = RateCounter(REQUESTS_A_MINUTE), RateCounter(USERS_REQUESTS_A_MINUTE)
        self._misses, self._floods_told = RateCounter(MISSES_A_MINUTE), RateCounter(1)
        self._known: set[str] = set()
        self._guessing = 0

    async def receive(self, token: str, body: bytes, sender: Hashable) -> AlertResult:
        """Returns once the outcome is on disk."""
        receipt = await self._receive(token, body, sender)
        metrics.ALERTS.labels(receipt.status).inc()
        return receipt

    async def _receive(self, token: str, body: bytes, sender: Hashable) -> AlertResult:
        now, hook = self._context.clock(), await self._find(hash_token(token), sender)
        if isinstance(hook, AlertResult):
            return hook
        is_allowed = not hook.rules.only_tradingview or sender in TRADINGVIEW_ADDRESSES
        reading: Alert | AlertResult | None
        if flood := self._flood(hook, is_allowed):
            reading = AlertResult(AlertStatus.TOO_MANY, flood)
            # Told once a minute, so that a flood cannot fill the disk.
            if not self._floods_told.admits(hook.id):
                return reading
        elif not is_allowed:
            reading = AlertResult(
                AlertStatus.FORBIDDEN, f"It came from {sender}, and the hook takes only TradingView's addresses."
            )
        else:
            reading = _read(hook, body, token)
        text = without_secrets(body).replace(token, "…")[:_STORED_CHARACTERS]
        with writing_for(hook.user_id):
            receipt = await self._context.db.write(admit_alert, self._context, IncomingAlert(hook, text, now), reading)
        log.info("alert", trace=f"s{receipt.signal_id}", hook=hook.id, status=receipt.status.value)
        return receipt

    async def _find(self, token_hash: str, sender: Hashable) -> Hook | AlertResult:
        """A guesser may share its address with real senders, so it is held to a few look-ups, and never shut out."""
        is_suspect = self._misses.is_full(sender) and token_hash not in self._known
        if is_suspect and self._guessing >= _GUESSES_AT_ONCE:
            return _GUESSING
        self._guessing += is_suspect
        try:
            hook = await self._context.db.read(hooks.with_token, token_hash)
        finally:
            self._guessing -= is_suspect
        if hook is None:
            self._known.discard(token_hash)
            return _NO_HOOK if self._misses.admits(sender) else _GUESSING
        self._known.add(token_hash)
        return hook

    def _flood(self, hook: Hook, is_allowed: bool) -> str | None:
        """Senders that are not allowed count apart, so that they cannot crowd out those that are."""
        if not self._by_hook.admits((hook.id, is_allowed)):
            return f"The hook got more than {REQUESTS_A_MINUTE} requests in a minute."
        if not self._by_user.admits((hook.user_id, is_allowed)):
            return f"Your hooks together got more than {USERS_REQUESTS_A_MINUTE} requests in a minute."
        return None


def _read(hook: Hook, body: bytes, token: str) -> Alert | AlertResult | None:
    """None for text that is only to be forwarded."""
    if len(body) > MAX_BYTES:
        return AlertResult(AlertStatus.TOO_LARGE, TOO_LARGE)
    if hook.rules.mode is HookMode.NOTIFY:
        return None
    try:
        return read_alert(body).under(hook.rules)
    except Refusal as refusal:
        return AlertResult(AlertStatus.REFUSED, without_secrets(str(refusal).encode()).replace(token, "…"))
