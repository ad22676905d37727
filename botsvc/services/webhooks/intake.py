"""Receives an alert: finds its hook, applies the request limits, parses it, and passes it to admission.

It never waits for an exchange.
"""

from collections.abc import Hashable
from ipaddress import ip_address

import structlog

from botsvc.common import metrics
from botsvc.common.rate_counter import RateCounter
from botsvc.common.tokens import hash_token
from botsvc.domain.accounts import Hook
from botsvc.domain.errors import Refusal
from botsvc.domain.hook_rules import HookMode
from botsvc.errors import AccountRemoved
from botsvc.parsing.alerts.alert import MAX_BYTES, TOO_LARGE, Alert, read_alert, without_secrets
from botsvc.services.base.context import ServiceContext
from botsvc.services.webhooks.admission import AlertResult, AlertStatus, IncomingAlert, admit_alert
from botsvc.storage.db.write_scope import writing_for
from botsvc.storage.repositories import hooks

__all__ = ["AlertIntake", "AlertResult", "AlertStatus"]

log = structlog.get_logger()

# These count every request, exits too, so they are set far above what any real strategy sends.
REQUESTS_A_MINUTE = 600
USERS_REQUESTS_A_MINUTE = 3000
# Requests from one address for hooks that do not exist.
MISSES_A_MINUTE = 30
_MAX_SUSPECT_LOOKUPS = 4
_NO_HOOK = AlertResult(AlertStatus.UNKNOWN_HOOK, "No hook has this URL. /hook in the chat can make a new one.")
_TOO_MANY_MISSES = AlertResult(
    AlertStatus.TOO_MANY, "Too many requests from this address were for hooks that do not exist."
)
TRADINGVIEW_ADDRESSES = frozenset(map(ip_address, ("52.89.214.238", "34.212.75.30", "54.218.53.128", "52.32.178.7")))
_STORED_CHARACTERS = 8192


class AlertIntake:
    """Handles the requests to webhook URLs. Its request counts are kept in memory, by each replica."""

    def __init__(self, context: ServiceContext) -> None:
        self._context = context
        self._by_hook, self._by_user = RateCounter(REQUESTS_A_MINUTE), RateCounter(USERS_REQUESTS_A_MINUTE)
        self._misses, self._flood_reports = RateCounter(MISSES_A_MINUTE), RateCounter(1)
        self._known_tokens: set[str] = set()
        self._suspect_lookups = 0

    async def receive(self, token: str, body: bytes, sender: Hashable) -> AlertResult:
        """Take an alert for the hook with this token, and return its outcome once that is committed.

        `sender` is the client's address. Requests for unknown hooks, and most of a flood, are not stored.
        """
        try:
            result = await self._receive(token, body, sender)
        except AccountRemoved:
            result = _NO_HOOK
        metrics.ALERTS.labels(result.status).inc()
        return result

    async def _receive(self, token: str, body: bytes, sender: Hashable) -> AlertResult:
        now, hook = self._context.clock(), await self._find_hook(hash_token(token), sender)
        if isinstance(hook, AlertResult):
            return hook
        is_allowed = not hook.rules.only_tradingview or sender in TRADINGVIEW_ADDRESSES
        parsed: Alert | AlertResult | None
        if flood := self._flood_reason(hook, is_allowed):
            parsed = AlertResult(AlertStatus.TOO_MANY, flood)
            # Stored and reported only once a minute, so that a flood cannot fill the disk.
            if not self._flood_reports.admits(hook.id):
                return parsed
        elif not is_allowed:
            parsed = AlertResult(
                AlertStatus.FORBIDDEN, f"It came from {sender}, and the hook takes only TradingView's addresses."
            )
        else:
            parsed = _parse(hook, body, token)
        text = without_secrets(body).replace(token, "…")[:_STORED_CHARACTERS]
        with writing_for(hook.user_id):
            result = await self._context.db.write(admit_alert, self._context, IncomingAlert(hook, text, now), parsed)
        log.info("alert", trace=f"s{result.signal_id}", hook=hook.id, status=result.status.value)
        return result

    async def _find_hook(self, token_hash: str, sender: Hashable) -> Hook | AlertResult:
        """Return the hook with this token, or the refusal to answer with.

        An address that guesses tokens may be shared with real senders. So it is limited to a few concurrent look-ups of
        unfamiliar tokens, and is never blocked outright.
        """
        is_suspect = self._misses.is_full(sender) and token_hash not in self._known_tokens
        if is_suspect and self._suspect_lookups >= _MAX_SUSPECT_LOOKUPS:
            return _TOO_MANY_MISSES
        self._suspect_lookups += is_suspect
        try:
            hook = await self._context.db.read(hooks.with_token, token_hash)
        finally:
            self._suspect_lookups -= is_suspect
        if hook is None:
            self._known_tokens.discard(token_hash)
            return _NO_HOOK if self._misses.admits(sender) else _TOO_MANY_MISSES
        self._known_tokens.add(token_hash)
        return hook

    def _flood_reason(self, hook: Hook, is_allowed: bool) -> str | None:
        """Count a request, and return a refusal's text if the hook or its user is over the limit.

        Senders that are not allowed are counted separately, so that they cannot crowd out those that are.
        """
        if not self._by_hook.admits((hook.id, is_allowed)):
            return f"The hook got more than {REQUESTS_A_MINUTE} requests in a minute."
        if not self._by_user.admits((hook.user_id, is_allowed)):
            return f"Your hooks together got more than {USERS_REQUESTS_A_MINUTE} requests in a minute."
        return None


def _parse(hook: Hook, body: bytes, token: str) -> Alert | AlertResult | None:
    """Return the parsed alert, a refusal, or None for text that is only to be forwarded."""
    if len(body) > MAX_BYTES:
        return AlertResult(AlertStatus.TOO_LARGE, TOO_LARGE)
    if hook.rules.mode is HookMode.NOTIFY:
        return None
    try:
        return read_alert(body).under(hook.rules)
    except Refusal as refusal:
        return AlertResult(AlertStatus.REFUSED, without_secrets(str(refusal).encode()).replace(token, "…"))
