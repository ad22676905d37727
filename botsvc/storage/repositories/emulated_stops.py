"""Stores emulated stops: the stop-losses and take-profits of a trade that the service triggers itself.

They are used where the exchange cannot hold a stop, or did not.
"""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal

from sqlalchemy import Connection, delete, insert, select, update

from botsvc.domain.intents import ExitType
from botsvc.domain.markets import MarketKind, Pair, Side
from botsvc.domain.positions import Bracket, PositionRef
from botsvc.domain.trades import Trade
from botsvc.storage.db.after_commit import Topic, announce
from botsvc.storage.db.prepared import Prepared, matching
from botsvc.storage.tables import held_stops, trades

_OF_ACCOUNT = Prepared(
    select(held_stops, *trades.c["base", "quote", "market_kind", "side", "tag"])
    .select_from(held_stops.join(trades))
    .where(*matching(held_stops, "account_id"))
    .order_by(held_stops.c.id)
)


@dataclass(frozen=True)
class EmulatedStop:
    """One level of a trade's exit plan. A trade may have several take-profits, each for a part of it."""

    id: int
    trade_id: int
    position: PositionRef
    exit: ExitType
    price: Decimal
    # For a trailing stop: the distance at which it follows the price, in percent.
    trail: Decimal | None
    # The quantity that it closes. None is all that the trade has left.
    quantity: Decimal | None
    set_at: datetime


def of_accounts(connection: Connection, account_ids: Collection[int]) -> list[EmulatedStop]:
    return [
        EmulatedStop(
            id=row.id,
            trade_id=row.trade_id,
            position=PositionRef(Pair(row.base, row.quote, MarketKind(row.market_kind)), Side(row.side), row.tag),
            exit=ExitType(row.exit),
            price=row.price,
            trail=row.trail,
            quantity=row.quantity,
            set_at=row.set_at,
        )
        for account_id in account_ids
        for row in _OF_ACCOUNT.rows(connection, account_id_=account_id)
    ]


def of_trade(connection: Connection, trade: Trade) -> list[EmulatedStop]:
    return [stop for stop in of_accounts(connection, [trade.account_id]) if stop.trade_id == trade.id]


def put(connection: Connection, trade: Trade, exits: Bracket, trail: Decimal | None, now: datetime) -> None:
    """Store stops for all of a trade, replacing any of the same exit type. `trail` applies only to the stop-loss."""
    remove(connection, trade.account_id, [stop for stop in of_trade(connection, trade) if stop.exit in exits])
    row = {"account_id": trade.account_id, "trade_id": trade.id, "set_at": now}
    connection.execute(
        insert(held_stops),
        [
            row | {"exit": exit_, "price": price, "trail": trail if exit_ is ExitType.STOP_LOSS else None}
            for exit_, price in exits.items()
        ],
    )
    announce(connection, Topic.GUARD, trade.account_id)


def move(connection: Connection, account_id: int, stop: EmulatedStop, price: Decimal) -> None:
    """Change a stop's trigger price."""
    connection.execute(update(held_stops).where(held_stops.c.id == stop.id).values(price=price))
    announce(connection, Topic.GUARD, account_id)


def hand_over(connection: Connection, stops: Collection[EmulatedStop], trade: Trade) -> None:
    """Make stops part of another trade's exit plan."""
    moving = held_stops.c.id.in_([stop.id for stop in stops])
    connection.execute(update(held_stops).where(moving).values(trade_id=trade.id))
    announce(connection, Topic.GUARD, trade.account_id)


def accounts_with_any(connection: Connection) -> list[int]:
    return list(connection.scalars(select(held_stops.c.account_id).distinct()))


def remove(connection: Connection, account_id: int, stops: Collection[EmulatedStop]) -> None:
    if stops:
        connection.execute(delete(held_stops).where(held_stops.c.id.in_([stop.id for stop in stops])))
        announce(connection, Topic.GUARD, account_id)
