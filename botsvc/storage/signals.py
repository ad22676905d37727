"""The alerts that hooks have received, and what is remembered of them in each market."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

from sqlalchemy import Connection, delete, func, insert, select

from botsvc.domain.course import Record
from botsvc.storage.columns import LARGEST_ID
from botsvc.storage.tables import hook_markets, hooks, signals


@dataclass(frozen=True)
class Received:
    id: int
    hook_name: str
    received_at: datetime
    body: str
    reading: str | None
    status: str
    reason: str | None


def add(connection: Connection, **values: Any) -> int:
    return int(connection.execute(insert(signals).returning(signals.c.id), values).scalar_one())


def is_duplicate(connection: Connection, hook_id: int, fingerprint: str, now: datetime, latest_in: str | None) -> bool:
    """With `latest_in`, only of the hook's latest alert for that market."""
    theirs = signals.c.hook_id == hook_id
    earlier = select(signals.c.id).where(theirs, signals.c.fingerprint == fingerprint, signals.c.duplicate_until > now)
    if latest_in is not None:
        latest = select(func.max(signals.c.id)).where(theirs, signals.c.market == latest_in).correlate(None)
        earlier = earlier.where(signals.c.id == latest.scalar_subquery())
    return connection.scalar(earlier.limit(1)) is not None


def entries_since(connection: Connection, hook_id: int, since: datetime) -> int:
    recent = (signals.c.hook_id == hook_id) & (signals.c.received_at > since) & signals.c.is_entry
    return connection.execute(select(func.count()).where(recent)).scalar_one()


def of_user(connection: Connection, user_id: int, limit: int, signal_id: int | None = None) -> list[Received]:
    """Newest first."""
    query = select(signals, hooks.c.name).join(hooks).where(hooks.c.user_id == user_id)
    if signal_id is not None:
        query = query.where(signals.c.id == min(signal_id, LARGEST_ID))
    return [
        Received(row.id, row.name, row.received_at, row.body, row.reading, row.status, row.reason)
        for row in connection.execute(query.order_by(signals.c.id.desc()).limit(limit))
    ]


def record(connection: Connection, hook_id: int, market: str) -> Record:
    theirs = (hook_markets.c.hook_id == hook_id) & (hook_markets.c.market == market)
    return connection.scalar(select(hook_markets.c.record).where(theirs)) or Record()


def set_record(connection: Connection, hook_id: int, market: str, latest: Record) -> None:
    connection.execute(delete(hook_markets).where(hook_markets.c.hook_id == hook_id, hook_markets.c.market == market))
    connection.execute(insert(hook_markets).values(hook_id=hook_id, market=market, record=latest))


def has_later(connection: Connection, hook_id: int, market: str, signal_id: int) -> bool:
    later = select(signals.c.id).where(
        signals.c.hook_id == hook_id, signals.c.market == market, signals.c.id > signal_id
    )
    return connection.scalar(later.where(signals.c.status == "accepted").limit(1)) is not None
