"""Counts of backlogs and problems across all replicas, for /metrics."""

import math
from datetime import datetime

from sqlalchemy import ColumnElement, Connection, Table, func, select

from botsvc.domain.accounts import Health
from botsvc.domain.orders import OrderStatus
from botsvc.storage.repositories import db_metadata
from botsvc.storage.tables import accounts, jobs, orders, outbox, users


def read(connection: Connection, now: datetime) -> dict[str, tuple[str, float]]:
    """Return each gauge's help text and value, by name."""

    def count(table: Table, *conditions: ColumnElement[bool]) -> int:
        return connection.scalar(select(func.count()).select_from(table).where(*conditions)) or 0

    linked = accounts.c.name_key.is_not(None)
    deliverable = outbox.c.delivered_at.is_(None) & outbox.c.user_id.in_(select(users.c.id).where(~users.c.unreachable))
    oldest = connection.scalar(select(func.min(outbox.c.not_before)).where(deliverable)) or now
    unknown = (orders.c.account_id.in_(select(accounts.c.id).where(linked)), orders.c.state == OrderStatus.UNKNOWN)
    return {
        **_backup_age(connection, now),
        "accounts": ("Linked accounts.", count(accounts, linked)),
        "accounts_unseen": (
            "Accounts that are blind, or whose key is refused.",
            count(accounts, linked, accounts.c.health != Health.OK),
        ),
        "jobs_waiting": ("Work that waits in lanes.", count(jobs, jobs.c.state == "queued")),
        "orders_unknown": ("Orders whose fate is unknown.", count(orders, *unknown)),
        "messages_waiting": ("Messages that wait for Telegram.", count(outbox, deliverable)),
        "oldest_message_seconds": ("How long the oldest of them has waited.", max(0, (now - oldest).total_seconds())),
    }


def _backup_age(connection: Connection, now: datetime) -> dict[str, tuple[str, float]]:
    """Return the gauge of the newest daily backup's age, which is infinite with none, or nothing if backups are off."""
    if (newest := db_metadata.get(connection, db_metadata.NEWEST_BACKUP_AT)) is None:
        return {}
    age = max(0, (now - datetime.fromisoformat(newest)).total_seconds()) if newest else math.inf
    return {"backup_age_seconds": ("The age of the newest daily backup.", age)}
