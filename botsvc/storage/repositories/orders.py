"""Stores and looks up orders."""

from collections.abc import Collection, Iterable
from dataclasses import fields, replace
from datetime import datetime
from decimal import Decimal
from functools import cache
from typing import Any

from sqlalchemy import ColumnElement, Connection, Row, select, true, update

from botsvc.domain.amounts import ZERO
from botsvc.domain.markets import MarketKind, Pair, Side
from botsvc.domain.orders import LIVE, Order, OrderOrigin, OrderPurpose, OrderReport, OrderStatus, OrderType
from botsvc.domain.positions import PositionRef
from botsvc.storage.db.after_commit import Topic, announce
from botsvc.storage.db.columns import LARGEST_ID
from botsvc.storage.db.prepared import Prepared, inserting, matching, setting
from botsvc.storage.tables import accounts, fills, jobs, orders

_PLAIN_FIELDS = tuple(field.name for field in fields(Order) if field.name not in ("id", "pair"))
_GET = Prepared(select(orders).where(*matching(orders, "id")))
_BY_EXCHANGE_ID = Prepared(select(orders).where(*matching(orders, "account_id", "exchange_id", "market_kind")))
_BY_CLIENT_ID = Prepared(
    select(orders).where(*matching(orders, "account_id", "client_id"), orders.c.exchange_id.is_(None))
)
_UNNOTIFIED_LIQUIDATIONS = Prepared(
    select(orders).where(
        *matching(orders, "account_id", "market_kind"),
        orders.c.role == OrderPurpose.LIQUIDATION,
        orders.c.told != orders.c.filled,
    )
)
_ANY = Prepared(select(orders.c.id).where(*matching(orders, "account_id", "market_kind")).limit(1))
_ADD = inserting(orders)
# These never change, so `save` omits them: an UPDATE that names a column rewrites its indexes and checks its foreign
# key, even if the value is the same.
_FIXED = ("account_id", "job_id", "client_id", "role")
_CHANGING = tuple(name for name in _PLAIN_FIELDS if name not in _FIXED)
_SAVE = Prepared(update(orders).where(*matching(orders, "id")).values(setting(orders, *_CHANGING)))


def get(connection: Connection, order_id: int) -> Order:
    return order_from(_GET.rows(connection, id_=order_id)[0])


def of_user(connection: Connection, user_id: int, order_id: int) -> Order | None:
    """Return an order only if it belongs to the user. The id may be any number that the user typed."""
    if not 0 < order_id <= LARGEST_ID:
        return None
    owned = orders.c.account_id.in_(select(accounts.c.id).where(accounts.c.user_id == user_id))
    return next(iter(_where(connection, orders.c.id == order_id, owned)), None)


def in_states(
    connection: Connection, states: Collection[OrderStatus], account_ids: Collection[int] | None
) -> list[Order]:
    """Return the orders in any of the states, oldest first. If `account_ids` is None, search every account."""
    if account_ids is None:
        return _where(connection, orders.c.account_id.in_(select(accounts.c.id)), orders.c.state.in_(states))
    query = _in_states(frozenset(states))
    return _sorted_orders(row for account_id in account_ids for row in query.rows(connection, account_id_=account_id))


@cache
def _in_states(states: frozenset[OrderStatus]) -> Prepared:
    return Prepared(select(orders).where(*matching(orders, "account_id"), orders.c.state.in_(states)))


def any_in(connection: Connection, account_id: int, kind: MarketKind) -> bool:
    """Return whether the account has any stored order in this kind of market."""
    return bool(_ANY.rows(connection, account_id_=account_id, market_kind_=kind))


def with_exchange_ids(connection: Connection, account_id: int, exchange_ids: Collection[str]) -> list[Order]:
    return _where(connection, orders.c.account_id == account_id, orders.c.exchange_id.in_(exchange_ids))


def find_for_report(connection: Connection, account_id: int, report: OrderReport) -> Order | None:
    """Return the order that a report is about, by its exchange id or else by its client id.

    A client id matches only an order that has no exchange id yet.
    """
    rows = _BY_EXCHANGE_ID.rows(
        connection, account_id_=account_id, exchange_id_=report.exchange_id, market_kind_=report.pair.kind
    )
    if not rows and report.client_id:
        rows = _BY_CLIENT_ID.rows(connection, account_id_=account_id, client_id_=report.client_id)
    return next(map(order_from, rows), None)


def latest_fee_percent(connection: Connection, account_id: int, pair: Pair) -> Decimal | None:
    """Return the latest non-zero fee rate in the account's last 20 orders of this quote currency and market kind."""
    similar = (orders.c.account_id == account_id) & (orders.c.quote == pair.quote) & (orders.c.market_kind == pair.kind)
    recent = connection.scalars(
        select(orders.c.fee_percent).where(similar).order_by(orders.c.id.desc()).limit(20)
    ).all()
    return next(filter(None, recent), None)


def unnotified_liquidations(connection: Connection, account_id: int, kind: MarketKind) -> list[Order]:
    """Return the liquidation orders with fills that the user has not been notified of."""
    return _sorted_orders(_UNNOTIFIED_LIQUIDATIONS.rows(connection, account_id_=account_id, market_kind_=kind))


def latest_filled(
    connection: Connection, account_id: int, pair: Pair, side: Side, before: datetime | None
) -> list[Order]:
    """Return up to 100 orders on one side of a market that have filled at least in part, newest first."""
    traded = select(orders).where(
        _on_side(account_id, pair, side),
        orders.c.filled != ZERO,
        true() if before is None else orders.c.created_at <= before,
    )
    return [order_from(row) for row in connection.execute(traded.order_by(orders.c.created_at.desc()).limit(100))]


def last_filled(connection: Connection, account_id: int, pair: Pair, since: datetime) -> Order | None:
    """Return the order with the account's latest fill in a market, unless that fill was before `since`."""
    in_market = _on_side(account_id, pair, Side.BUY) | _on_side(account_id, pair, Side.SELL)
    latest = select(orders, fills.c.filled_at).join(fills).where(in_market).order_by(fills.c.id.desc()).limit(1)
    row = connection.execute(latest).first()
    return order_from(row) if row and row.filled_at >= since else None


def sent_since(connection: Connection, account_id: int, since: datetime) -> list[Order]:
    """Return the orders that jobs have created on the account since a time."""
    return _where(
        connection, orders.c.account_id == account_id, orders.c.job_id.is_not(None), orders.c.created_at > since
    )


def of_job(connection: Connection, job_id: int) -> list[Order]:
    return _where(connection, orders.c.job_id == job_id)


def id_if_kept(connection: Connection, job_id: int | None) -> int | None:
    """Return a job's id for an order to refer to, or None if the job has been pruned."""
    return connection.scalar(select(jobs.c.id).where(jobs.c.id == job_id)) if job_id else None


def average_cost(
    connection: Connection, account_id: int, pair: Pair, side: Side, quantity: Decimal, before: datetime
) -> Decimal | None:
    """Return the average price of the latest fills on one side that add up to the quantity.

    Return None if too few fills are stored, or if one of them has no price.
    """
    remaining, cost = quantity, ZERO
    for order in latest_filled(connection, account_id, pair, side, before):
        if order.average_price is None:
            return None
        taken = min(order.filled, remaining)
        remaining, cost = remaining - taken, cost + taken * order.average_price
        if not remaining:
            return cost / quantity
    return None


def quantity_closed_after(
    connection: Connection, account_id: int, position: PositionRef, nets: bool, fill_id: int
) -> Decimal:
    """Return how much of a position was closed by the fills after `fill_id`.

    `nets` says whether the venue nets positions. Where it does not, a plain order on the opposite side opens another
    position, so it is not counted.
    """
    closing = _on_side(account_id, position.pair, position.side.opposite) & (
        true() if nets else orders.c.role != OrderPurpose.TRADE
    )
    return sum(connection.scalars(select(fills.c.quantity).join(orders).where(closing, fills.c.id > fill_id)), ZERO)


def add(connection: Connection, order: Order) -> Order:
    """Insert an order, and return it with its new id. The id passed in is ignored."""
    return replace(order, id=_ADD.value(connection, **_values(order)))


def save(connection: Connection, order: Order) -> None:
    """Update a stored order, except for its market and the columns in `_FIXED`."""
    _SAVE.run(connection, id_=order.id, **{name: getattr(order, name) for name in _CHANGING})


def request_cancel(connection: Connection, to_cancel: Collection[Order], now: datetime) -> None:
    """Mark the orders that are still live for cancellation, and wake the worker that cancels them."""
    for order in (get(connection, each.id) for each in to_cancel):
        if order.state in LIVE and not order.cancel_asked:
            save(connection, replace(order, cancel_at=now, cancel_asked=True))
            announce(connection, Topic.ORDERS, (order.account_id, order.pair.kind))


def _on_side(account_id: int, pair: Pair, side: Side) -> ColumnElement[bool]:
    market = (orders.c.base == pair.base) & (orders.c.quote == pair.quote) & (orders.c.market_kind == pair.kind)
    return (orders.c.account_id == account_id) & market & (orders.c.side == side)


def _values(order: Order) -> dict[str, Any]:
    pair = {"base": order.pair.base, "quote": order.pair.quote, "market_kind": order.pair.kind}
    return {name: getattr(order, name) for name in _PLAIN_FIELDS} | pair


def _where(connection: Connection, *conditions: ColumnElement[bool]) -> list[Order]:
    return _sorted_orders(connection.execute(select(orders).where(*conditions)))


def _sorted_orders(rows: Iterable[Any]) -> list[Order]:
    # Sort in Python, because ORDER BY id could stop the query planner from using the index that fits the conditions.
    return sorted(map(order_from, rows), key=lambda order: order.id)


def order_from(row: Row[Any]) -> Order:
    """Build an order from a row with the columns of the `orders` table."""
    values = {name: getattr(row, name) for name in _PLAIN_FIELDS}
    values |= {
        "side": Side(row.side),
        "style": OrderType(row.style),
        "state": OrderStatus(row.state),
        "origin": OrderOrigin(row.origin),
        "role": OrderPurpose(row.role),
    }
    return Order(id=row.id, pair=Pair(row.base, row.quote, MarketKind(row.market_kind)), **values)
