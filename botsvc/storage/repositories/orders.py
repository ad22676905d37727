"""Orders."""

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
from botsvc.storage.tables import accounts, fills, orders

_PLAIN_FIELDS = tuple(field.name for field in fields(Order) if field.name not in ("id", "pair"))
_GET = Prepared(select(orders).where(*matching(orders, "id")))
_BY_EXCHANGES_ID = Prepared(select(orders).where(*matching(orders, "account_id", "exchange_id", "market_kind")))
_BY_OUR_ID = Prepared(
    select(orders).where(*matching(orders, "account_id", "client_id"), orders.c.exchange_id.is_(None))
)
_UNTOLD = Prepared(
    select(orders).where(
        *matching(orders, "account_id", "market_kind"),
        orders.c.role == OrderPurpose.LIQUIDATION,
        orders.c.told != orders.c.filled,
    )
)
_ANY = Prepared(select(orders.c.id).where(*matching(orders, "account_id", "market_kind")).limit(1))
_ADD = inserting(orders)
# An UPDATE that names a column rewrites its indexes and checks its foreign key, changed or not.
_FIXED = ("account_id", "job_id", "client_id", "role")
_CHANGING = tuple(name for name in _PLAIN_FIELDS if name not in _FIXED)
_SAVE = Prepared(update(orders).where(*matching(orders, "id")).values(setting(orders, *_CHANGING)))


def get(connection: Connection, order_id: int) -> Order:
    return order_from(_GET.rows(connection, id_=order_id)[0])


def of_user(connection: Connection, user_id: int, order_id: int) -> Order | None:
    if not 0 < order_id <= LARGEST_ID:
        return None
    theirs = orders.c.account_id.in_(select(accounts.c.id).where(accounts.c.user_id == user_id))
    return next(iter(_where(connection, orders.c.id == order_id, theirs)), None)


def in_states(
    connection: Connection, states: Collection[OrderStatus], account_ids: Collection[int] | None
) -> list[Order]:
    """Oldest first. With no accounts named, of every account."""
    if account_ids is None:
        return _where(connection, orders.c.account_id.in_(select(accounts.c.id)), orders.c.state.in_(states))
    query = _in_states(frozenset(states))
    return _in_order(row for account_id in account_ids for row in query.rows(connection, account_id_=account_id))


@cache
def _in_states(states: frozenset[OrderStatus]) -> Prepared:
    return Prepared(select(orders).where(*matching(orders, "account_id"), orders.c.state.in_(states)))


def any_in(connection: Connection, account_id: int, kind: MarketKind) -> bool:
    return bool(_ANY.rows(connection, account_id_=account_id, market_kind_=kind))


def with_exchange_ids(connection: Connection, account_id: int, exchange_ids: Collection[str]) -> list[Order]:
    return _where(connection, orders.c.account_id == account_id, orders.c.exchange_id.in_(exchange_ids))


def find_for_report(connection: Connection, account_id: int, report: OrderReport) -> Order | None:
    """The order that a report names, by the exchange's id or else by ours."""
    rows = _BY_EXCHANGES_ID.rows(
        connection, account_id_=account_id, exchange_id_=report.exchange_id, market_kind_=report.pair.kind
    )
    if not rows and report.client_id:
        rows = _BY_OUR_ID.rows(connection, account_id_=account_id, client_id_=report.client_id)
    return next(map(order_from, rows), None)


def latest_fee_percent(connection: Connection, account_id: int, pair: Pair) -> Decimal | None:
    alike = (orders.c.account_id == account_id) & (orders.c.quote == pair.quote) & (orders.c.market_kind == pair.kind)
    recent = connection.scalars(select(orders.c.fee_percent).where(alike).order_by(orders.c.id.desc()).limit(20)).all()
    return next(filter(None, recent), None)


def unnotified_liquidations(connection: Connection, account_id: int, kind: MarketKind) -> list[Order]:
    return _in_order(_UNTOLD.rows(connection, account_id_=account_id, market_kind_=kind))


def latest_filled(
    connection: Connection, account_id: int, pair: Pair, side: Side, before: datetime | None
) -> list[Order]:
    """Newest first."""
    traded = select(orders).where(
        _on(account_id, pair, side),
        orders.c.filled != ZERO,
        true() if before is None else orders.c.created_at <= before,
    )
    return [order_from(row) for row in connection.execute(traded.order_by(orders.c.created_at.desc()).limit(100))]


def last_filled(connection: Connection, account_id: int, pair: Pair, since: datetime) -> Order | None:
    """The order of the market's latest fill, if that is recent."""
    in_market = _on(account_id, pair, Side.BUY) | _on(account_id, pair, Side.SELL)
    latest = select(orders, fills.c.filled_at).join(fills).where(in_market).order_by(fills.c.id.desc()).limit(1)
    row = connection.execute(latest).first()
    return order_from(row) if row and row.filled_at >= since else None


def sent_since(connection: Connection, account_id: int, since: datetime) -> list[Order]:
    return _where(
        connection, orders.c.account_id == account_id, orders.c.job_id.is_not(None), orders.c.created_at > since
    )


def of_job(connection: Connection, job_id: int) -> Order | None:
    return next(iter(_where(connection, orders.c.job_id == job_id)), None)


def average_cost(
    connection: Connection, account_id: int, pair: Pair, side: Side, quantity: Decimal, before: datetime
) -> Decimal | None:
    """Of the latest fills on that side that add up to the quantity; None if the ledger has too few."""
    left, cost = quantity, ZERO
    for order in latest_filled(connection, account_id, pair, side, before):
        if order.average_price is None:
            return None
        taken = min(order.filled, left)
        left, cost = left - taken, cost + taken * order.average_price
        if not left:
            return cost / quantity
    return None


def quantity_closed_after(
    connection: Connection, account_id: int, position: PositionRef, nets: bool, fill_id: int
) -> Decimal:
    """Where positions do not net, a plain order against one opens another."""
    against = _on(account_id, position.pair, position.side.opposite) & (
        true() if nets else orders.c.role != OrderPurpose.TRADE
    )
    return sum(connection.scalars(select(fills.c.quantity).join(orders).where(against, fills.c.id > fill_id)), ZERO)


def add(connection: Connection, order: Order) -> Order:
    """The id of the order passed in is ignored."""
    return replace(order, id=_ADD.value(connection, **_values(order)))


def save(connection: Connection, order: Order) -> None:
    """All but its market and what is in `_FIXED`."""
    _SAVE.run(connection, id_=order.id, **{name: getattr(order, name) for name in _CHANGING})


def request_cancel(connection: Connection, wanted: Collection[Order], now: datetime) -> None:
    for order in (get(connection, each.id) for each in wanted):
        if order.state in LIVE and not order.cancel_asked:
            save(connection, replace(order, cancel_at=now, cancel_asked=True))
            announce(connection, Topic.ORDERS, (order.account_id, order.pair.kind))


def _on(account_id: int, pair: Pair, side: Side) -> ColumnElement[bool]:
    market = (orders.c.base == pair.base) & (orders.c.quote == pair.quote) & (orders.c.market_kind == pair.kind)
    return (orders.c.account_id == account_id) & market & (orders.c.side == side)


def _values(order: Order) -> dict[str, Any]:
    pair = {"base": order.pair.base, "quote": order.pair.quote, "market_kind": order.pair.kind}
    return {name: getattr(order, name) for name in _PLAIN_FIELDS} | pair


def _where(connection: Connection, *conditions: ColumnElement[bool]) -> list[Order]:
    return _in_order(connection.execute(select(orders).where(*conditions)))


def _in_order(rows: Iterable[Any]) -> list[Order]:
    # Sorted here: ORDER BY id would tempt the planner away from the index that fits the conditions.
    return sorted(map(order_from, rows), key=lambda order: order.id)


def order_from(row: Row[Any]) -> Order:
    values = {name: getattr(row, name) for name in _PLAIN_FIELDS}
    values |= {
        "side": Side(row.side),
        "style": OrderType(row.style),
        "state": OrderStatus(row.state),
        "origin": OrderOrigin(row.origin),
        "role": OrderPurpose(row.role),
    }
    return Order(id=row.id, pair=Pair(row.base, row.quote, MarketKind(row.market_kind)), **values)
