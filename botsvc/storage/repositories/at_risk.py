"""Finds the users who depend on the service running."""

from sqlalchemy import Connection, select, union

from botsvc.domain.accounts import Admission
from botsvc.storage.tables import accounts, held_stops, positions, trades, users


def users_by_account(connection: Connection) -> dict[int, int]:
    """Return the user of each account in service that has an emulated stop, a leveraged position or an exit goal."""
    at_risk = union(
        select(held_stops.c.account_id),
        select(positions.c.account_id).where(positions.c.gone_at.is_(None)),
        select(trades.c.account_id).where(trades.c.closed_at.is_(None), trades.c.goal.is_not(None)),
    )
    query = (
        select(accounts.c.id, accounts.c.user_id)
        .join(users, users.c.id == accounts.c.user_id)
        .where(accounts.c.id.in_(at_risk), accounts.c.name_key.is_not(None), ~users.c.revoked)
    )
    return {row.id: row.user_id for row in connection.execute(query)}


def admins(connection: Connection) -> set[int]:
    return set(connection.scalars(select(users.c.id).where(users.c.admission != Admission.INVITE, ~users.c.revoked)))
