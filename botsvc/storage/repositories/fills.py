"""Stores the fills of orders."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal

from sqlalchemy import Connection, bindparam, func, select, update

from botsvc.domain.amounts import ZERO
from botsvc.domain.markets import MarketKind, MarketName, Pair, Side
from botsvc.domain.orders import Order
from botsvc.storage.db.prepared import Prepared, inserting, matching, setting
from botsvc.storage.repositories.orders import order_from
from botsvc.storage.tables import fills, orders

_ADD = inserting(fills)
_SET_MISSING_PRICES = Prepared(
    update(fills).where(*matching(fills, "order_id"), fills.c.price.is_(None)).values(setting(fills, "price"))
)
_NEWEST = Prepared(
    select(fills.c.id).where(fills.c.filled_at < bindparam("before")).order_by(fills.c.id.desc()).limit(1)
)


@dataclass(frozen=True)
class Fill:
    """One increase in an order's filled quantity. `price` is None until the exchange reports it."""

    id: int
    order: Order
    quantity: Decimal
    price: Decimal | None
    at: datetime

    def share_of(self, order_fee: Decimal | None) -> Decimal | None:
        """Return this fill's proportional share of a fee. Exchanges report one fee for the whole order."""
        return None if order_fee is None else order_fee * self.quantity / self.order.filled


def add(connection: Connection, order: Order, quantity: Decimal, filled_at: datetime) -> int:
    """Store a fill with no price yet, and return its id."""
    row = {"account_id": order.account_id, "order_id": order.id, "quantity": quantity, "filled_at": filled_at}
    return int(_ADD.value(connection, **row, price=None))


def set_missing_prices(connection: Connection, order_id: int, price: Decimal) -> None:
    """Set the price of each of the order's fills that has none."""
    _SET_MISSING_PRICES.run(connection, order_id_=order_id, price=price)


def newest_id(connection: Connection, before: datetime) -> int:
    """Return the highest id of any fill before a time, on any account, or 0 if there is none."""
    return _NEWEST.value(connection, before=before) or 0


def latest(
    connection: Connection,
    account_ids: Collection[int],
    count: int,
    market: MarketName | None = None,
    after: Fill | None = None,
) -> list[Fill]:
    """Return up to `count` fills, newest first. For the next page, pass the last fill as `after`."""
    fill_columns = (
        fills.c.id.label("fill_id"),
        fills.c.quantity.label("part"),
        fills.c.price.label("at_price"),
        fills.c.filled_at,
    )
    query = select(orders, *fill_columns).select_from(fills.join(orders)).where(fills.c.account_id.in_(account_ids))
    if market:
        query = query.where(orders.c.base + orders.c.quote == market.letters)
    if market and market.kind is not MarketKind.SPOT:
        query = query.where(orders.c.market_kind == market.kind)
    if after:
        query = query.where(fills.c.filled_at <= after.at, (fills.c.filled_at < after.at) | (fills.c.id < after.id))
    rows = connection.execute(query.order_by(fills.c.filled_at.desc(), fills.c.id.desc()).limit(count))
    return [Fill(row.fill_id, order_from(row), row.part, row.at_price, row.filled_at) for row in rows]


def markets_since(connection: Connection, account_id: int, kind: MarketKind, since: datetime) -> set[Pair]:
    """Return the markets of one kind in which the account has had a fill since a time."""
    recent = (fills.c.account_id == account_id) & (fills.c.filled_at > since) & (orders.c.market_kind == kind)
    rows = connection.execute(select(orders.c.base, orders.c.quote).select_from(fills.join(orders)).where(recent))
    return {Pair(base, quote, kind) for base, quote in rows}


def bought_since(connection: Connection, account_id: int, coin: str, since: datetime) -> Decimal:
    """Return how much of a coin the account has bought on spot since a time."""
    buys = (orders.c.base == coin) & (orders.c.market_kind == MarketKind.SPOT) & (orders.c.side == Side.BUY)
    recent = (
        select(fills.c.quantity).join(orders).where(fills.c.account_id == account_id, fills.c.filled_at > since, buys)
    )
    return sum(connection.scalars(recent), ZERO)


def count_unpriced(connection: Connection, account_ids: Collection[int], start: datetime, end: datetime) -> int:
    in_period = fills.c.account_id.in_(account_ids) & fills.c.filled_at.between(start, end)
    return connection.scalar(select(func.count()).where(in_period, fills.c.price.is_(None))) or 0
