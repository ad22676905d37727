"""Stores users' price alerts."""

from sqlalchemy import Connection, delete, insert, select, update

from botsvc.domain.price_alerts import PriceAlert
from botsvc.storage.db.after_commit import Topic, announce
from botsvc.storage.db.columns import LARGEST_ID
from botsvc.storage.tables import users, watches


def of_user(connection: Connection, user_id: int) -> dict[int, PriceAlert]:
    """Return a user's price alerts by id. A revoked or unconfirmed user has none."""
    has_access = ~users.c.revoked & ~users.c.unconfirmed
    query = select(watches).join(users).where(users.c.id == user_id, has_access).order_by(watches.c.id)
    return {row.id: row.watch for row in connection.execute(query)}


def users_with_any(connection: Connection) -> list[int]:
    return list(connection.scalars(select(watches.c.user_id).distinct()))


def add(connection: Connection, user_id: int, alert: PriceAlert) -> int:
    announce(connection, Topic.PRICE_ALERTS, user_id)
    return int(
        connection.execute(insert(watches).values(user_id=user_id, watch=alert).returning(watches.c.id)).scalar_one()
    )


def replace(connection: Connection, user_id: int, alert_id: int, alert: PriceAlert | None) -> None:
    """Replace one of a user's price alerts, or delete it if `alert` is None."""
    owned = (watches.c.id == min(alert_id, LARGEST_ID)) & (watches.c.user_id == user_id)
    connection.execute((update(watches).values(watch=alert) if alert else delete(watches)).where(owned))
    announce(connection, Topic.PRICE_ALERTS, user_id)
