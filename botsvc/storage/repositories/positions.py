"""Stores each account's last known positions, so that one that vanishes is noticed, even across a restart."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from datetime import datetime
from decimal import Decimal
from typing import Any

from sqlalchemy import ColumnElement, Connection, delete, insert, select, update

from botsvc.domain.markets import MarketKind
from botsvc.domain.positions import Position
from botsvc.storage.db.columns import LARGEST_ID
from botsvc.storage.db.prepared import Prepared, matching
from botsvc.storage.tables import accounts, positions

_OF_KIND = Prepared(select(positions).where(*matching(positions, "account_id", "market_kind")).order_by(positions.c.id))
_OPEN = Prepared(select(positions).where(*matching(positions, "account_id"), positions.c.gone_at.is_(None)))


@dataclass(frozen=True)
class StoredPosition:
    """A position as last read, with what is needed to explain its disappearance."""

    account_id: int
    position: Position
    # Its size when it was last stable, and the newest fill at that time. If the position vanishes, only later fills can
    # explain that.
    steady_quantity: Decimal
    steady_fill_id: int
    # The step of the guard's liquidation warnings that it was last at.
    last_step: int
    gone_at: datetime | None

    @property
    def is_expected(self) -> bool:
        """Whether the position is known only from its entry's fill, and the exchange has not listed it yet."""
        return not self.position.exchange_id


def of_account(connection: Connection, account_id: int, kind: MarketKind) -> list[StoredPosition]:
    """Return an account's positions of one kind, including those that have vanished and are not yet explained."""
    return [_stored_position(row) for row in _OF_KIND.rows(connection, account_id_=account_id, market_kind_=kind)]


def open_on(connection: Connection, account_ids: Collection[int] | None) -> list[StoredPosition]:
    """Return the accounts' open positions, oldest first. If `account_ids` is None, search every account."""
    if account_ids is None:
        return _where(connection, positions.c.gone_at.is_(None))
    rows = [row for account_id in set(account_ids) for row in _OPEN.rows(connection, account_id_=account_id)]
    return [_stored_position(row) for row in sorted(rows, key=lambda row: row.id)]


def of_user(connection: Connection, user_id: int, position_id: int) -> StoredPosition | None:
    owned = positions.c.account_id.in_(select(accounts.c.id).where(accounts.c.user_id == user_id))
    return next(iter(_where(connection, positions.c.id == min(position_id, LARGEST_ID), owned)), None)


def add(connection: Connection, account_id: int, position: Position, fill_id: int) -> Position:
    """Store a position with `fill_id` as its `steady_fill_id`, and return it with its new id."""
    row = {
        "account_id": account_id,
        "market_kind": position.ref.pair.kind,
        "position": position,
        "last_step": 0,
    }
    steady = {"steady_quantity": position.quantity, "steady_fill_id": fill_id}
    return replace(
        position, id=connection.execute(insert(positions).returning(positions.c.id), row | steady).scalar_one()
    )


def change(connection: Connection, position_id: int, /, **values: Any) -> None:
    connection.execute(update(positions).where(positions.c.id == position_id).values(**values))


def remove(connection: Connection, position_id: int) -> None:
    connection.execute(delete(positions).where(positions.c.id == position_id))


def _where(connection: Connection, *conditions: ColumnElement[bool]) -> list[StoredPosition]:
    return [
        _stored_position(row)
        for row in connection.execute(select(positions).where(*conditions).order_by(positions.c.id))
    ]


def _stored_position(row: Any) -> StoredPosition:
    position = replace(row.position, id=row.id)
    return StoredPosition(row.account_id, position, row.steady_quantity, row.steady_fill_id, row.last_step, row.gone_at)
