"""Stores users and their invitations."""

from datetime import datetime
from typing import Any

from sqlalchemy import Connection, Row, delete, insert, select, update

from botsvc.domain.accounts import Admission, User
from botsvc.domain.preferences import Preferences
from botsvc.storage.db.prepared import Prepared, matching
from botsvc.storage.tables import invites, users

_GET = Prepared(select(users).where(*matching(users, "id")))


def get(connection: Connection, user_id: int) -> User | None:
    return next(map(_user, _GET.rows(connection, id_=user_id)), None)


def preferences(connection: Connection, user_id: int) -> Preferences:
    """Return a user's preferences, or the defaults for an unknown user."""
    user = get(connection, user_id)
    return user.preferences if user else Preferences()


def list_all(connection: Connection) -> list[User]:
    return [_user(row) for row in connection.execute(select(users).order_by(users.c.joined_at, users.c.id))]


def admit(connection: Connection, user_id: int, admission: Admission, now: datetime) -> None:
    """Create a user, or restore the access of an existing one and cancel any pending deletion."""
    if get(connection, user_id):
        change(connection, user_id, admission=admission, revoked=False, unconfirmed=False, leaving_at=None)
        return
    flags = {"revoked": False, "paused": False, "unreachable": False, "preferences": Preferences()}
    connection.execute(insert(users).values(id=user_id, name="", admission=admission, joined_at=now, **flags))


def erased_since(connection: Connection, user_id: int, since: datetime, now: datetime) -> bool:
    """Return whether a user is erased or being erased, or was erased and admitted afresh between the two times."""
    row = connection.execute(select(users.c.leaving_at, users.c.joined_at).where(users.c.id == user_id)).first()
    return row is None or row.leaving_at is not None or since < row.joined_at <= now


def change(connection: Connection, user_id: int, /, **values: Any) -> None:
    connection.execute(update(users).where(users.c.id == user_id).values(**values))


def due_for_summary(connection: Connection, now: datetime) -> list[tuple[User, datetime]]:
    """Return the users whose daily summary is due, each with the time that it was due."""
    due = select(users).where(users.c.summary_due <= now, ~users.c.revoked, ~users.c.unconfirmed)
    return [(_user(row), row.summary_due) for row in connection.execute(due)]


def reschedule_summary(connection: Connection, user_id: int, due: datetime, next_due: datetime) -> bool:
    """Move a user's summary from `due` to `next_due`. Return False if it was sent or changed meanwhile."""
    unchanged = update(users).where(users.c.id == user_id, users.c.summary_due == due)
    return connection.execute(unchanged.values(summary_due=next_due)).rowcount == 1


def add_invite(connection: Connection, token_hash: str, invited_by: int | None, expires_at: datetime) -> None:
    connection.execute(insert(invites).values(token_hash=token_hash, invited_by=invited_by, expires_at=expires_at))


def find_invite(connection: Connection, token_hash: str, now: datetime) -> Row[Any] | None:
    """Lock and return the row of an unexpired invitation. Its `invited_by` is None for the claim link."""
    is_valid = (invites.c.token_hash == token_hash) & (invites.c.expires_at >= now)
    return connection.execute(select(invites.c.invited_by).where(is_valid).with_for_update()).first()


def drop_invite(connection: Connection, token_hash: str) -> None:
    connection.execute(delete(invites).where(invites.c.token_hash == token_hash))


def drop_all_invites(connection: Connection) -> None:
    """Delete every invitation, and the claim link."""
    connection.execute(delete(invites))


def drop_invites_by(connection: Connection, invited_by: int | None) -> None:
    """Delete the invitations that a user made, or the claim link if `invited_by` is None."""
    connection.execute(delete(invites).where(invites.c.invited_by.is_not_distinct_from(invited_by)))


def _user(row: Row[Any]) -> User:
    return User(
        row.id,
        row.name,
        Admission(row.admission),
        row.revoked,
        row.paused,
        row.unreachable,
        row.default_account_id,
        row.preferences,
        row.unconfirmed,
    )
