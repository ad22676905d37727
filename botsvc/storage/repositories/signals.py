"""Stores the alerts that hooks have received, and what is remembered of them in each market."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

from sqlalchemy import Connection, bindparam, delete, func, insert, select

from botsvc.domain.target_ordering import SignalMemory
from botsvc.storage.db.columns import LARGEST_ID
from botsvc.storage.db.prepared import Prepared, inserting, matching, setting
from botsvc.storage.tables import hook_markets, hooks, signals

_ADD, _NULL_ROW = inserting(signals), dict.fromkeys(setting(signals))
_DUPLICATES = select(signals.c.id).where(
    *matching(signals, "hook_id", "fingerprint"), signals.c.duplicate_until > bindparam("now")
)
_LATEST_DUPLICATE = Prepared(_DUPLICATES.order_by(signals.c.id.desc()).limit(1))
_LATEST_IN_MARKET = Prepared(select(func.max(signals.c.id)).where(*matching(signals, "hook_id", "market")))
_ENTRIES_SINCE = Prepared(
    select(func.count()).where(
        *matching(signals, "hook_id"), signals.c.received_at > bindparam("since"), signals.c.is_entry
    )
)
_MEMORY = Prepared(select(hook_markets.c.record).where(*matching(hook_markets, "hook_id", "market")))


@dataclass(frozen=True)
class ReceivedAlert:
    """A stored alert. `reading` describes how it was parsed, and is None if it was not."""

    id: int
    hook_name: str
    received_at: datetime
    body: str
    reading: str | None
    status: str
    reason: str | None


def add(connection: Connection, **values: Any) -> int:
    """Store an alert from column values, and return its id. Omitted columns are null."""
    return int(_ADD.value(connection, **_NULL_ROW | values))


def is_duplicate(connection: Connection, hook_id: int, fingerprint: str, now: datetime, latest_in: str | None) -> bool:
    """Return whether the hook has an alert with this fingerprint whose duplicate window is still open.

    If `latest_in` names a market, that alert must also be the hook's latest for the market.
    """
    earlier = _LATEST_DUPLICATE.value(connection, hook_id_=hook_id, fingerprint_=fingerprint, now=now)
    if earlier is None or latest_in is None:
        return earlier is not None
    return bool(earlier == _LATEST_IN_MARKET.value(connection, hook_id_=hook_id, market_=latest_in))


def entries_since(connection: Connection, hook_id: int, since: datetime) -> int:
    """Count the entry alerts that a hook has admitted since a time."""
    return int(_ENTRIES_SINCE.value(connection, hook_id_=hook_id, since=since))


def of_user(connection: Connection, user_id: int, limit: int, signal_id: int | None = None) -> list[ReceivedAlert]:
    """Return a user's alerts, newest first, or only the one with `signal_id`."""
    query = select(signals, hooks.c.name).join(hooks).where(hooks.c.user_id == user_id)
    if signal_id is not None:
        query = query.where(signals.c.id == min(signal_id, LARGEST_ID))
    return [
        ReceivedAlert(row.id, row.name, row.received_at, row.body, row.reading, row.status, row.reason)
        for row in connection.execute(query.order_by(signals.c.id.desc()).limit(limit))
    ]


def get_memory(connection: Connection, hook_id: int, market: str) -> SignalMemory:
    return _MEMORY.value(connection, hook_id_=hook_id, market_=market) or SignalMemory()


def set_memory(connection: Connection, hook_id: int, market: str, memory: SignalMemory) -> None:
    connection.execute(delete(hook_markets).where(hook_markets.c.hook_id == hook_id, hook_markets.c.market == market))
    connection.execute(insert(hook_markets).values(hook_id=hook_id, market=market, record=memory))


def has_later(connection: Connection, hook_id: int, market: str, signal_id: int) -> bool:
    """Return whether the hook has accepted an alert for the market after this one."""
    later = select(signals.c.id).where(
        signals.c.hook_id == hook_id, signals.c.market == market, signals.c.id > signal_id
    )
    return connection.scalar(later.where(signals.c.status == "accepted").limit(1)) is not None
