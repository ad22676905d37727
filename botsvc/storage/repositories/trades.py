"""Stores trades, the share that each has of a fill, and each account's savings."""

from dataclasses import asdict, dataclass, fields, replace
from datetime import datetime
from decimal import Decimal
from typing import Any

from sqlalchemy import Connection, delete, select, update

from botsvc.domain.markets import MarketKind, Pair, Side
from botsvc.domain.positions import PositionRef
from botsvc.domain.savings import Savings
from botsvc.domain.trades import Trade
from botsvc.storage.db.prepared import Prepared, inserting, matching, setting
from botsvc.storage.tables import fills, savings, trade_fills, trades

_PLAIN_FIELDS = tuple(field.name for field in fields(Trade) if field.name not in ("id", "pair"))
_CHANGING = tuple(name for name in _PLAIN_FIELDS if name not in ("account_id", "side"))
_IS_OPEN = trades.c.closed_at.is_(None)

_GET = Prepared(select(trades).where(*matching(trades, "id")))
_OPEN = Prepared(select(trades).where(*matching(trades, "account_id"), _IS_OPEN))
_ADD = inserting(trades)
_SAVE = Prepared(update(trades).where(*matching(trades, "id")).values(setting(trades, *_CHANGING)))
_ADD_SHARE = inserting(trade_fills)
_SHARES = Prepared(select(trade_fills).where(*matching(trade_fills, "order_id")).order_by(trade_fills.c.id))
_SAVINGS = Prepared(select(savings.c.savings).where(*matching(savings, "account_id")))
_ADD_SAVINGS, _DROP_SAVINGS = inserting(savings), Prepared(delete(savings).where(*matching(savings, "account_id")))


@dataclass(frozen=True)
class FillShare:
    """The part of a fill that added to one trade, or reduced it."""

    order_id: int
    fill_id: int
    # None for a part that closed what no trade held, such as savings.
    trade_id: int | None
    quantity: Decimal
    opens: bool
    # For a part that reduced a trade before its price was known: the trade's average entry at the time.
    entry: Decimal | None = None


def get(connection: Connection, trade_id: int) -> Trade:
    return _trade(_GET.rows(connection, id_=trade_id)[0])


def open_on(connection: Connection, account_id: int, kind: MarketKind | None = None) -> list[Trade]:
    """Return an account's open trades, oldest first: all of them, or those in one kind of market."""
    rows = sorted(_OPEN.rows(connection, account_id_=account_id), key=lambda row: row.id)
    return [_trade(row) for row in rows if kind in (None, row.market_kind)]


def in_position(connection: Connection, account_id: int, ref: PositionRef) -> list[Trade]:
    return [trade for trade in open_on(connection, account_id, ref.pair.kind) if trade.is_part_of(ref)]


def exiting(connection: Connection, account_id: int) -> list[Trade]:
    """Return an account's trades that have an exit goal."""
    return [trade for trade in open_on(connection, account_id) if trade.goal]


def accounts_with_exits(connection: Connection) -> list[int]:
    return list(connection.scalars(select(trades.c.account_id).where(_IS_OPEN, trades.c.goal.is_not(None)).distinct()))


def held_at(connection: Connection, account_id: int, pair: Pair, at: datetime) -> list[Trade]:
    """Return the trades in a market that were open at a time."""
    query = select(trades).where(
        trades.c.account_id == account_id,
        (trades.c.base == pair.base) & (trades.c.quote == pair.quote) & (trades.c.market_kind == pair.kind),
        trades.c.opened_at <= at,
        _IS_OPEN | (trades.c.closed_at >= at),
    )
    return [_trade(row) for row in connection.execute(query.order_by(trades.c.id))]


def add(connection: Connection, trade: Trade) -> Trade:
    """Insert a trade, and return it with its new id."""
    market = {"base": trade.pair.base, "quote": trade.pair.quote, "market_kind": trade.pair.kind}
    return replace(trade, id=_ADD.value(connection, **market, **{name: getattr(trade, name) for name in _PLAIN_FIELDS}))


def save(connection: Connection, trade: Trade) -> None:
    _SAVE.run(connection, id_=trade.id, **{name: getattr(trade, name) for name in _CHANGING})


def add_share(connection: Connection, account_id: int, share: FillShare) -> None:
    _ADD_SHARE.value(connection, account_id=account_id, **asdict(share))


def shares_of(connection: Connection, order_id: int) -> list[FillShare]:
    """Return the shares of all of an order's fills, oldest first."""
    return [
        FillShare(row.order_id, row.fill_id, row.trade_id, row.quantity, row.opens, row.entry)
        for row in _SHARES.rows(connection, order_id_=order_id)
    ]


def added_since(connection: Connection, account_id: int, at: datetime) -> dict[int, Decimal]:
    """Return how much the fills after a time have added to each of an account's trades, by trade id."""
    of_fill = (trade_fills.c.order_id == fills.c.order_id) & (trade_fills.c.fill_id == fills.c.id)
    query = select(trade_fills.c.trade_id, trade_fills.c.quantity).select_from(fills.join(trade_fills, of_fill))
    added: dict[int, Decimal] = {}
    for row in connection.execute(
        query.where(fills.c.account_id == account_id, fills.c.filled_at > at, trade_fills.c.opens)
    ):
        added[row.trade_id] = added.get(row.trade_id, Decimal(0)) + row.quantity
    return added


def savings_of(connection: Connection, account_id: int) -> Savings:
    return _SAVINGS.value(connection, account_id_=account_id) or Savings()


def set_savings(connection: Connection, account_id: int, new: Savings) -> None:
    _DROP_SAVINGS.run(connection, account_id_=account_id)
    _ADD_SAVINGS.run(connection, account_id=account_id, savings=new)


def _trade(row: Any) -> Trade:
    values: dict[str, Any] = {name: getattr(row, name) for name in _PLAIN_FIELDS} | {"side": Side(row.side)}
    return Trade(id=row.id, pair=Pair(row.base, row.quote, MarketKind(row.market_kind)), **values)
