"""Orders' fills."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal

from sqlalchemy import Connection, func, insert, select, update

from botsvc.domain.orders import Order
from botsvc.storage.orders import order_from
from botsvc.storage.tables import fills, orders


@dataclass(frozen=True)
class Fill:
    order: Order
    quantity: Decimal
    price: Decimal | None
    at: datetime

    def share_of(self, order_fee: Decimal | None) -> Decimal | None:
        """Exchanges report a fee for the whole order."""
        return None if order_fee is None else order_fee * self.quantity / self.order.filled


def add(connection: Connection, order: Order, quantity: Decimal, filled_at: datetime) -> int:
    row = {"account_id": order.account_id, "order_id": order.id, "quantity": quantity, "filled_at": filled_at}
    return int(connection.execute(insert(fills).returning(fills.c.id), row).scalar_one())


def give_price(connection: Connection, order_id: int, price: Decimal) -> None:
    """To each of the order's fills that has none."""
    connection.execute(update(fills).where(fills.c.order_id == order_id, fills.c.price.is_(None)).values(price=price))


def newest_id(connection: Connection, before: datetime) -> int:
    newest = select(fills.c.id).where(fills.c.filled_at < before).order_by(fills.c.id.desc()).limit(1)
    return connection.scalar(newest) or 0


def latest(connection: Connection, account_ids: Collection[int], count: int, letters: str | None = None) -> list[Fill]:
    """Newest first, and only in markets of those letters if they are given."""
    wanted = select(orders, fills.c.quantity.label("part"), fills.c.price.label("at_price"), fills.c.filled_at)
    wanted = wanted.select_from(fills.join(orders)).where(fills.c.account_id.in_(account_ids))
    if letters:
        wanted = wanted.where(orders.c.base + orders.c.quote == letters)
    rows = connection.execute(wanted.order_by(fills.c.filled_at.desc(), fills.c.id.desc()).limit(count))
    return [Fill(order_from(row), row.part, row.at_price, row.filled_at) for row in rows]


def count_unpriced(connection: Connection, account_ids: Collection[int], start: datetime, end: datetime) -> int:
    in_period = fills.c.account_id.in_(account_ids) & fills.c.filled_at.between(start, end)
    return connection.scalar(select(func.count()).where(in_period, fills.c.price.is_(None))) or 0
