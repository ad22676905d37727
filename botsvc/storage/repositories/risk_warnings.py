"""Stores the state of the guard's warnings, and what its margin top-ups have spent."""

from collections.abc import Collection
from dataclasses import asdict
from datetime import datetime
from decimal import Decimal

from sqlalchemy import Connection, delete, insert, select, update

from botsvc.domain.amounts import ZERO
from botsvc.domain.liquidation import WarningState
from botsvc.domain.markets import MarketKind
from botsvc.storage.db.after_commit import Topic, announce
from botsvc.storage.db.columns import LARGEST_ID
from botsvc.storage.tables import accounts, alarms, top_ups


def of_account(connection: Connection, account_id: int, kind: MarketKind) -> dict[str, WarningState]:
    """Return the state of an account's warnings in one kind of market, by subject."""
    rows = connection.execute(select(alarms).where(alarms.c.account_id == account_id, alarms.c.market_kind == kind))
    return {row.subject: WarningState(row.step, row.acknowledged, row.told_at) for row in rows}


def accounts_with_any(connection: Connection) -> list[int]:
    return list(connection.scalars(select(alarms.c.account_id).distinct()))


def exists(connection: Connection, warning_id: int) -> bool:
    """Return whether a warning is still its subject's current state."""
    return connection.scalar(select(alarms.c.id).where(alarms.c.id == warning_id)) is not None


def save(connection: Connection, account_id: int, kind: MarketKind, subject: str, state: WarningState) -> int:
    """Replace the state of a subject's warning, and return its new id.

    The id changes each time, so that an old warning's button cannot acknowledge a new warning.
    """
    remove(connection, account_id, kind, [subject])
    row = {"account_id": account_id, "market_kind": kind, "subject": subject, **asdict(state)}
    return int(connection.execute(insert(alarms).returning(alarms.c.id), row).scalar_one())


def mark_repeated(connection: Connection, account_id: int, kind: MarketKind, subject: str, now: datetime) -> int | None:
    """Record that a warning is being repeated, and return its id, or None if it was just acknowledged or removed."""
    has_subject = (alarms.c.account_id == account_id) & (alarms.c.market_kind == kind) & (alarms.c.subject == subject)
    statement = update(alarms).where(has_subject, ~alarms.c.acknowledged).values(told_at=now)
    return connection.execute(statement.returning(alarms.c.id)).scalar()


def remove(connection: Connection, account_id: int, kind: MarketKind, subjects: Collection[str]) -> None:
    in_scope = (alarms.c.account_id == account_id) & (alarms.c.market_kind == kind)
    connection.execute(delete(alarms).where(in_scope, alarms.c.subject.in_(subjects)))


def rearm_from(connection: Connection, account_id: int, step: int) -> None:
    """Delete an account's warnings at or above a step, so that they are issued again."""
    connection.execute(delete(alarms).where(alarms.c.account_id == account_id, alarms.c.step >= step))


def acknowledge(connection: Connection, user_id: int, warning_id: int) -> bool:
    """Mark a warning as acknowledged. Return False if it no longer exists, or is another user's."""
    owned = alarms.c.account_id.in_(select(accounts.c.id).where(accounts.c.user_id == user_id))
    statement = update(alarms).where(alarms.c.id == min(abs(warning_id), LARGEST_ID), owned).values(acknowledged=True)
    account_id = connection.execute(statement.returning(alarms.c.account_id)).scalar()
    if account_id is not None:
        announce(connection, Topic.GUARD, account_id)
    return account_id is not None


def topped_up_since(connection: Connection, user_id: int, since: datetime) -> Decimal:
    """Return the total of the guard's top-ups for a user since a time, in USDT."""
    recent = select(top_ups.c.amount).where(top_ups.c.user_id == user_id, top_ups.c.added_at > since)
    return sum(connection.scalars(recent), ZERO)


def add_top_up(connection: Connection, user_id: int, job_id: int, amount: Decimal, now: datetime) -> None:
    connection.execute(insert(top_ups).values(job_id=job_id, user_id=user_id, amount=amount, added_at=now))


def drop_top_up(connection: Connection, job_id: int) -> None:
    connection.execute(delete(top_ups).where(top_ups.c.job_id == job_id))
