"""Stores emulated stops: stop-losses and take-profits that the service triggers itself.

They are used where the exchange cannot hold a stop, or did not.
"""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal

from sqlalchemy import Connection, delete, insert, select, update

from botsvc.domain.intents import ExitType
from botsvc.domain.positions import Bracket, PositionRef
from botsvc.storage.db.after_commit import Topic, announce
from botsvc.storage.db.prepared import Prepared, matching
from botsvc.storage.tables import held_stops

_OF_ACCOUNT = Prepared(select(held_stops).where(*matching(held_stops, "account_id")).order_by(held_stops.c.id))


@dataclass(frozen=True)
class EmulatedStop:
    """A stop-loss or take-profit on one position or spot holding."""

    id: int
    position: PositionRef
    position_id: int | None
    exit: ExitType
    price: Decimal
    # For a trailing stop: the distance at which it follows the price, in percent.
    trail: Decimal | None
    set_at: datetime
    times_fired: int
    fired_at: datetime | None


def of_accounts(connection: Connection, account_ids: Collection[int]) -> list[EmulatedStop]:
    return [
        EmulatedStop(
            row.id,
            row.position,
            row.position_id,
            ExitType(row.exit),
            row.price,
            row.trail,
            row.set_at,
            row.times_fired,
            row.fired_at,
        )
        for account_id in account_ids
        for row in _OF_ACCOUNT.rows(connection, account_id_=account_id)
    ]


def bracket(connection: Connection, account_id: int, position: PositionRef) -> Bracket:
    """Return the trigger price of each emulated stop on a position."""
    return {stop.exit: stop.price for stop in of_accounts(connection, [account_id]) if stop.position == position}


def put(
    connection: Connection, account_id: int, position: PositionRef, exits: Bracket, trail: Decimal | None, now: datetime
) -> None:
    """Store stops on a position, replacing any of the same exit type. `trail` applies only to the stop-loss."""
    replaced = [
        stop for stop in of_accounts(connection, [account_id]) if stop.position == position and stop.exit in exits
    ]
    remove(connection, account_id, replaced)
    row = {"account_id": account_id, "position": position, "set_at": now, "times_fired": 0}
    connection.execute(
        insert(held_stops),
        [
            row | {"exit": exit_, "price": price, "trail": trail if exit_ is ExitType.STOP_LOSS else None}
            for exit_, price in exits.items()
        ],
    )
    announce(connection, Topic.GUARD, account_id)


def move(connection: Connection, stop: EmulatedStop, price: Decimal) -> None:
    """Change a stop's trigger price."""
    connection.execute(update(held_stops).where(held_stops.c.id == stop.id).values(price=price))


def accounts_with_any(connection: Connection) -> list[int]:
    return list(connection.scalars(select(held_stops.c.account_id).distinct()))


def bind_to_position(connection: Connection, account_id: int, stop: EmulatedStop, position_id: int) -> None:
    """Tie a stop to a stored position, so that it never applies to a later one in the same market."""
    connection.execute(update(held_stops).where(held_stops.c.id == stop.id).values(position_id=position_id))
    announce(connection, Topic.GUARD, account_id)


def remove(connection: Connection, account_id: int, stops: Collection[EmulatedStop]) -> None:
    if stops:
        connection.execute(delete(held_stops).where(held_stops.c.id.in_([stop.id for stop in stops])))
        announce(connection, Topic.GUARD, account_id)


def mark_fired(connection: Connection, stop: EmulatedStop, now: datetime) -> bool:
    """Record that a stop has fired. Return False if it was replaced, removed or fired since it was read."""
    unchanged = update(held_stops).where(held_stops.c.id == stop.id, held_stops.c.times_fired == stop.times_fired)
    return connection.execute(unchanged.values(times_fired=stop.times_fired + 1, fired_at=now)).rowcount == 1
