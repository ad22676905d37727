"""Taking an alert: read it, store it, queue its work. It never waits for an exchange."""

import time
from collections import defaultdict, deque
from ipaddress import ip_address

import structlog

from botsvc.domain.errors import Refusal
from botsvc.domain.hook_rules import Mode
from botsvc.domain.people import Hook
from botsvc.services.admission import Arrival, Receipt, Status, admit
from botsvc.services.core import Core
from botsvc.signals.alert import MAX_BYTES, TOO_LARGE, Alert, read_alert, without_secrets
from botsvc.storage import hooks
from botsvc.tokens import hash_token

__all__ = ["Alerts", "Receipt", "Status"]

log = structlog.get_logger()

# Counts everything, exits too, so it is set far above any real strategy.
REQUESTS_A_MINUTE = 600
TRADINGVIEW_ADDRESSES = frozenset(map(ip_address, ("52.89.214.238", "34.212.75.30", "54.218.53.128", "52.32.178.7")))
_STORED_CHARACTERS = 8192


class Alerts:
    def __init__(self, core: Core) -> None:
        self._core = core
        self._arrivals: dict[tuple[int, bool], deque[float]] = defaultdict(deque)
        self._flood_told_at: dict[int, float] = {}

    async def receive(self, token: str, body: bytes, sender: object) -> Receipt:
        """Returns once the outcome is on disk. If it raises, nothing was stored."""
        now = self._core.clock()
        hook = await self._core.db.read(hooks.with_token, hash_token(token))
        if hook is None:
            return Receipt(Status.UNKNOWN_HOOK, "No hook has this URL. /hook in the chat can make a new one.")

        is_allowed = not hook.rules.only_tradingview or sender in TRADINGVIEW_ADDRESSES
        reading: Alert | Receipt | None
        if self._is_flooded(hook, is_allowed):
            reading = Receipt(Status.TOO_MANY, f"The hook got more than {REQUESTS_A_MINUTE} requests in a minute.")
            if not self._should_tell_of_flood(hook):
                return reading
        elif not is_allowed:
            reading = Receipt(
                Status.FORBIDDEN, f"It came from {sender}, and the hook takes only TradingView's addresses."
            )
        else:
            reading = _read(hook, body, token)
        text = without_secrets(body).replace(token, "…")[:_STORED_CHARACTERS]
        receipt = await self._core.db.write(admit, self._core, Arrival(hook, text, now), reading)
        log.info("alert", hook=hook.id, status=receipt.status.value)
        return receipt

    def _is_flooded(self, hook: Hook, is_allowed: bool) -> bool:
        """Senders that are not allowed count apart, so that they cannot crowd out those that are."""
        arrivals, now = self._arrivals[hook.id, is_allowed], time.monotonic()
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


def _read(hook: Hook, body: bytes, token: str) -> Alert | Receipt | None:
    """None for text that is only to be forwarded."""
    if len(body) > MAX_BYTES:
        return Receipt(Status.TOO_LARGE, TOO_LARGE)
    if hook.rules.mode is Mode.NOTIFY:
        return None
    try:
        return read_alert(body).under(hook.rules)
    except Refusal as refusal:
        return Receipt(Status.REFUSED, without_secrets(str(refusal).encode()).replace(token, "…"))
