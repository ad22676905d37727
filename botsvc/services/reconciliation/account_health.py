"""Tracks whether the service can read an account, and notifies the user once of each change."""

import time
from collections.abc import Callable
from dataclasses import replace

from sqlalchemy import Connection

from botsvc.domain.accounts import Health
from botsvc.domain.events import HealthChanged
from botsvc.services.base.connections import AccountConnection
from botsvc.services.base.context import ServiceContext
from botsvc.storage.repositories import accounts, outbox, poll_state

# One refusal can come from a nonce that collided with another program's, and one timeout can have any cause.
_REFUSAL_THRESHOLD = 2
_FAILURE_THRESHOLD = 3


def set_health(
    connection: Connection, context: ServiceContext, account_id: int, health: Health, reason: str | None
) -> None:
    """Store an account's health and notify its user, if the account is in service and its health has changed."""
    for account in accounts.in_service(connection, account_id):
        if account.health is not health:
            accounts.change(connection, account_id, health=health)
            event = HealthChanged(context.label(account), health, reason, account.exchange)
            outbox.add(connection, account.user_id, event, context.clock())


class HealthMonitor:
    """Judges the health of one account connection by how its polls go."""

    def __init__(
        self, context: ServiceContext, account_conn: AccountConnection, health: Health, on_change: Callable[[], None]
    ) -> None:
        self._context = context
        self._account_conn = account_conn
        # The primary connection reaches its thresholds first, so that a total outage is reported once.
        self._threshold_factor = 1 if account_conn.is_primary else 2
        self._partial_outage_notified = False
        self._on_change = on_change
        self.health = health
        self.seen_at: float | None = None
        self._started_at = time.monotonic()
        self._failures = 0
        self._refusals = 0
        self._published_status: object = None

    async def succeeded(self, stream_is_up: bool | None) -> None:
        """Record a successful poll. `stream_is_up` is None if the connection has no stream."""
        self._failures = self._refusals = 0
        self.seen_at = time.monotonic()
        await self._change_health(Health.OK, None)
        await self._publish_status(stream_is_up)

    async def _publish_status(self, stream_is_up: bool | None) -> None:
        """Store the connection's status, so that /status can show it on other replicas."""
        context, account_conn = self._context, self._account_conn
        status = (
            (stream_is_up, (self.seen_at or 0) // context.timings.sweep_seconds)
            if account_conn.is_primary
            else self.health
        )
        if not context.db.is_shared or status == self._published_status:
            return
        if account_conn.is_primary:
            await context.db.write(
                accounts.change, account_conn.account_id, stream_is_up=stream_is_up, seen_at=context.clock()
            )
        else:
            await context.db.write(
                poll_state.record_changes, account_conn.account_id, {f"health of {account_conn.kind}": self.health}
            )
        self._published_status = status

    async def failed(self, reason: str) -> float:
        """Record a failed poll, and return the seconds to wait before the next."""
        if self.health is Health.KEY_REFUSED:
            return self._refused_key_delay()
        timings = self._context.timings
        self._failures += 1
        since_success = time.monotonic() - (self.seen_at or self._started_at)
        if (
            self._failures >= _FAILURE_THRESHOLD * self._threshold_factor
            and since_success >= timings.blind_after_seconds * self._threshold_factor
        ):
            await self._change_health(Health.BLIND, reason)
        return timings.backoff(self._failures)

    async def key_refused(self, reason: str) -> float:
        """Record that the exchange refused the key, and return the seconds to wait before the next poll."""
        self._refusals += 1
        if self._refusals < _REFUSAL_THRESHOLD * self._threshold_factor and self.health is not Health.KEY_REFUSED:
            return self._context.timings.refusal_doubt_seconds
        if self.health is not Health.KEY_REFUSED:
            address = await self._context.outbound_ip.get()
            reason = f"{reason} {address.sentence} If the key is bound to another, change that."
            await self._change_health(Health.KEY_REFUSED, reason)
        return self._refused_key_delay()

    def _refused_key_delay(self) -> float:
        timings = self._context.timings
        return min(
            timings.refused_key_recheck_seconds,
            timings.refused_key_recheck_seconds / 60 * (1 << min(self._refusals, 6)),
        )

    async def _change_health(self, health: Health, reason: str | None) -> None:
        if health is not self.health:
            if self._account_conn.is_primary:
                await self._context.db.write(set_health, self._context, self._account_conn.account_id, health, reason)
            elif (health is Health.OK) == self._partial_outage_notified:
                self._partial_outage_notified = await self._context.db.write(
                    self._notify_partial_outage, health, reason
                )
            self.health = health
            self._on_change()
            if not self._account_conn.is_primary:
                await self._publish_status(None)

    def _notify_partial_outage(self, connection: Connection, health: Health, reason: str | None) -> bool:
        """Notify the user that a secondary kind of market was lost or is back. Return whether a loss was reported.

        A loss is reported only while the account itself is healthy, and only for a kind of market that could once be
        read: the key may have no permission for the others.
        """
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
