"""Stores the last known state of things that every poll returns again, so that each change is handled once."""

from collections.abc import Mapping

from sqlalchemy import Connection, delete, insert, select

from botsvc.storage.tables import tracked


def state_of(connection: Connection, account_id: int, key: str) -> str | None:
    return connection.scalars(
        select(tracked.c.state).where(tracked.c.account_id == account_id, tracked.c.key == key)
    ).first()


def record_changes(connection: Connection, account_id: int, states: Mapping[str, str]) -> dict[str, str | None]:
    """Store the states, and return the previous state of each key that changed, or None for a new key."""
    of_account = tracked.c.account_id == account_id
    rows = connection.execute(select(tracked.c.key, tracked.c.state).where(of_account, tracked.c.key.in_(states)))
    known = {row.key: row.state for row in rows}
    changed = {key: known.get(key) for key, state in states.items() if known.get(key) != state}
    if changed:
        connection.execute(delete(tracked).where(of_account, tracked.c.key.in_(changed)))
        connection.execute(insert(tracked), [{"account_id": account_id, "key": k, "state": states[k]} for k in changed])
    return changed
