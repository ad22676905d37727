"""Users' price alerts."""

from sqlalchemy import Connection, delete, insert, select, update

from botsvc.domain.price_alerts import PriceAlert
from botsvc.storage.db.after_commit import Topic, announce
from botsvc.storage.db.columns import LARGEST_ID
from botsvc.storage.tables import users, watches


def of_user(connection: Connection, user_id: int) -> dict[int, PriceAlert]:
    """By their ids; none for a user who is revoked."""
    theirs = select(watches).join(users).where(users.c.id == user_id, ~users.c.revoked).order_by(watches.c.id)
    return {row.id: row.watch for row in connection.execute(theirs)}


def users_with_any(connection: Connection) -> list[int]:
    return list(connection.scalars(select(watches.c.user_id).distinct()))


def add(connection: Connection, user_id: int, watch: PriceAlert) -> int:
    announce(connection, Topic.WATCHES, user_id)
    return int(
        connection.execute(insert(watches).values(user_id=user_id, watch=watch).returning(watches.c.id)).scalar_one()
    )


def replace(connection: Connection, user_id: int, watch_id: int, watch: PriceAlert | None) -> None:
    """None removes it."""
    theirs = (watches.c.id == min(watch_id, LARGEST_ID)) & (watches.c.user_id == user_id)
    connection.execute((update(watches).values(watch=watch) if watch else delete(watches)).where(theirs))
    announce(connection, Topic.WATCHES, user_id)
