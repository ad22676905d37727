"""Whether the service can see an account. Each change is told once."""

import time
from collections.abc import Callable
from dataclasses import replace

from sqlalchemy import Connection

from botsvc.domain.events import HealthChanged
from botsvc.domain.people import Health
from botsvc.services.core import Core
from botsvc.services.links import Link
from botsvc.storage import accounts, outbox, tracked

# One refusal can be a nonce that crossed another program's, and one timeout can be anything.
_REFUSALS_TO_BELIEVE = 2
_FAILURES_TO_BELIEVE = 3


def set_health(connection: Connection, core: Core, account_id: int, health: Health, reason: str | None) -> None:
    for account in accounts.in_service(connection, account_id):
        if account.health is not health:
            accounts.change(connection, account_id, health=health)
            event = HealthChanged(core.label(account), health, reason, account.exchange)
            outbox.add(connection, account.user_id, event, core.clock())


class HealthMonitor:
    """Judges one account, in one kind of market, by how its polls go. A failure's method returns how long to rest."""

    def __init__(self, core: Core, link: Link, health: Health, on_change: Callable[[], None]) -> None:
        self._core = core
        self._link = link
        # The first kind of market judges first, so that an outage of them all is told once.
        self._patience = 1 if link.is_first else 2
        self._told_of_part = False
        self._on_change = on_change
        self.health = health
        self.seen_at: float | None = None
        self._started_at = time.monotonic()
        self._failures = 0
        self._refusals = 0
        self._shown: object = None

    async def succeeded(self, stream_is_up: bool | None) -> None:
        self._failures = self._refusals = 0
        self.seen_at = time.monotonic()
        await self._become(Health.OK, None)
        await self._show(stream_is_up)

    async def _show(self, stream_is_up: bool | None) -> None:
        """For the other replicas' /status."""
        core, link = self._core, self._link
        shown = (stream_is_up, (self.seen_at or 0) // core.pace.sweep_seconds) if link.is_first else self.health
        if not core.db.is_shared or shown == self._shown:
            return
        if link.is_first:
            await core.db.write(accounts.change, link.account_id, stream_is_up=stream_is_up, seen_at=core.clock())
        else:
            await core.db.write(tracked.changes, link.account_id, {f"health of {link.kind}": self.health})
        self._shown = shown

    async def failed(self, reason: str) -> float:
        if self.health is Health.KEY_REFUSED:
            return self._rest_for_refused_key()
        pace = self._core.pace
        self._failures += 1
        unseen_for = time.monotonic() - (self.seen_at or self._started_at)
        if (
            self._failures >= _FAILURES_TO_BELIEVE * self._patience
            and unseen_for >= pace.blind_after_seconds * self._patience
        ):
            await self._become(Health.BLIND, reason)
        return pace.backoff(self._failures)

    async def key_refused(self, reason: str) -> float:
        self._refusals += 1
        if self._refusals < _REFUSALS_TO_BELIEVE * self._patience and self.health is not Health.KEY_REFUSED:
            return self._core.pace.refusal_doubt_seconds
        await self._become(Health.KEY_REFUSED, reason)
        return self._rest_for_refused_key()

    def _rest_for_refused_key(self) -> float:
        pace = self._core.pace
        return min(
            pace.refused_key_recheck_seconds, pace.refused_key_recheck_seconds / 60 * (1 << min(self._refusals, 6))
        )

    async def _become(self, health: Health, reason: str | None) -> None:
        if health is not self.health:
            if self._link.is_first:
                await self._core.db.write(set_health, self._core, self._link.account_id, health, reason)
            elif (health is Health.OK) == self._told_of_part:
                self._told_of_part = await self._core.db.write(self._tell_of_part, health, reason)
            self.health = health
            self._on_change()
            if not self._link.is_first:
                await self._show(None)

    def _tell_of_part(self, connection: Connection, health: Health, reason: str | None) -> bool:
        """Only of a kind of market that could once be read: a key may have no right to the others."""
        link, is_lost = self._link, health is not Health.OK
        account = accounts.get(connection, link.account_id)
        if is_lost and (account.health is not Health.OK or not accounts.cursor(connection, account.id, link.kind)):
            return False
        label = replace(link.label, exchange_title=f"{link.label.exchange_title} {link.kind.markets}")
        event = HealthChanged(label, Health.BLIND if is_lost else Health.OK, reason, account.exchange)
        outbox.add(connection, link.user_id, event, self._core.clock())
        return is_lost
