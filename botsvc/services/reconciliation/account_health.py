"""Whether the service can see an account. Each change is told once."""

import time
from collections.abc import Callable
from dataclasses import replace

from sqlalchemy import Connection

from botsvc.domain.accounts import Health
from botsvc.domain.events import HealthChanged
from botsvc.services.base.connections import AccountConnection
from botsvc.services.base.context import ServiceContext
from botsvc.storage.repositories import accounts, outbox, poll_state

# One refusal can be a nonce that crossed another program's, and one timeout can be anything.
_REFUSALS_TO_BELIEVE = 2
_FAILURES_TO_BELIEVE = 3


def set_health(
    connection: Connection, context: ServiceContext, account_id: int, health: Health, reason: str | None
) -> None:
    for account in accounts.in_service(connection, account_id):
        if account.health is not health:
            accounts.change(connection, account_id, health=health)
            event = HealthChanged(context.label(account), health, reason, account.exchange)
            outbox.add(connection, account.user_id, event, context.clock())


class HealthMonitor:
    """Judges one account, in one kind of market, by how its polls go. A failure's method returns how long to rest."""

    def __init__(
        self, context: ServiceContext, account_conn: AccountConnection, health: Health, on_change: Callable[[], None]
    ) -> None:
        self._context = context
        self._account_conn = account_conn
        # The first kind of market judges first, so that an outage of them all is told once.
        self._patience = 1 if account_conn.is_primary else 2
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
        context, account_conn = self._context, self._account_conn
        shown = (
            (stream_is_up, (self.seen_at or 0) // context.timings.sweep_seconds)
            if account_conn.is_primary
            else self.health
        )
        if not context.db.is_shared or shown == self._shown:
            return
        if account_conn.is_primary:
            await context.db.write(
                accounts.change, account_conn.account_id, stream_is_up=stream_is_up, seen_at=context.clock()
            )
        else:
            await context.db.write(
                poll_state.record_changes, account_conn.account_id, {f"health of {account_conn.kind}": self.health}
            )
        self._shown = shown

    async def failed(self, reason: str) -> float:
        if self.health is Health.KEY_REFUSED:
            return self._rest_for_refused_key()
        timings = self._context.timings
        self._failures += 1
        unseen_for = time.monotonic() - (self.seen_at or self._started_at)
        if (
            self._failures >= _FAILURES_TO_BELIEVE * self._patience
            and unseen_for >= timings.blind_after_seconds * self._patience
        ):
            await self._become(Health.BLIND, reason)
        return timings.backoff(self._failures)

    async def key_refused(self, reason: str) -> float:
        self._refusals += 1
        if self._refusals < _REFUSALS_TO_BELIEVE * self._patience and self.health is not Health.KEY_REFUSED:
            return self._context.timings.refusal_doubt_seconds
        await self._become(Health.KEY_REFUSED, reason)
        return self._rest_for_refused_key()

    def _rest_for_refused_key(self) -> float:
        timings = self._context.timings
        return min(
            timings.refused_key_recheck_seconds,
            timings.refused_key_recheck_seconds / 60 * (1 << min(self._refusals, 6)),
        )

    async def _become(self, health: Health, reason: str | None) -> None:
        if health is not self.health:
            if self._account_conn.is_primary:
                await self._context.db.write(set_health, self._context, self._account_conn.account_id, health, reason)
            elif (health is Health.OK) == self._told_of_part:
                self._told_of_part = await self._context.db.write(self._tell_of_part, health, reason)
            self.health = health
            self._on_change()
            if not self._account_conn.is_primary:
                await self._show(None)

    def _tell_of_part(self, connection: Connection, health: Health, reason: str | None) -> bool:
        """Only of a kind of market that could once be read: a key may have no right to the others."""
        account_conn, is_lost = self._account_conn, health is not Health.OK
        account = accounts.get(connection, account_conn.account_id)
        if is_lost and (
            account.health is not Health.OK or not accounts.cursor(connection, account.id, account_conn.kind)
        ):
            return False
        label = replace(
            account_conn.label, exchange_title=f"{account_conn.label.exchange_title} {account_conn.kind.markets}"
        )
        event = HealthChanged(label, Health.BLIND if is_lost else Health.OK, reason, account.exchange)
        outbox.add(connection, account_conn.user_id, event, self._context.clock())
        return is_lost
