"""What is held at what cost, and what has been realised."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import ColumnElement, Connection, Table, delete, insert, select, update

from botsvc.domain.markets import MarketKind, Pair
from botsvc.domain.profit import Lot, Result
from botsvc.storage.tables import lots, results


@dataclass(frozen=True)
class Entry:
    account_id: int
    pair: Pair
    owner: str
    period: datetime
    result: Result


def add(connection: Connection, account_id: int, pair: Pair, owner: str, at: datetime, result: Result) -> None:
    """Summed by the quarter of an hour, which fits every time zone, so that a report reads few rows."""
    if result == Result():
        return
    period = at.replace(minute=at.minute // 15 * 15, second=0, microsecond=0)
    same = _in_market(results, account_id, pair) & (results.c.period == period) & (results.c.owner == owner)
    if before := connection.scalar(select(results.c.result).where(same)):
        connection.execute(update(results).where(same).values(result=before + result))
    else:
        connection.execute(
            insert(results), _key(account_id, pair) | {"period": period, "owner": owner, "result": result}
        )


def between(connection: Connection, account_ids: Collection[int], start: datetime, end: datetime) -> list[Entry]:
    wanted = select(results).where(
        results.c.account_id.in_(account_ids), results.c.period >= start, results.c.period < end
    )
    return [
        Entry(row.account_id, Pair(row.base, row.quote, MarketKind(row.market_kind)), row.owner, row.period, row.result)
        for row in connection.execute(wanted)
    ]


def lots_of(connection: Connection, account_id: int, pair: Pair) -> tuple[Lot, ...]:
    return connection.scalar(select(lots.c.lots).where(_in_market(lots, account_id, pair))) or ()


def markets_with_lots(connection: Connection, account_id: int, kind: MarketKind) -> set[Pair]:
    theirs = select(lots.c.base, lots.c.quote).where(lots.c.account_id == account_id, lots.c.market_kind == kind)
    return {Pair(base, quote, kind) for base, quote in connection.execute(theirs)}


def set_lots(connection: Connection, account_id: int, pair: Pair, held: Sequence[Lot]) -> None:
    connection.execute(delete(lots).where(_in_market(lots, account_id, pair)))
    if held:
        connection.execute(insert(lots), _key(account_id, pair) | {"lots": tuple(held)})


def _key(account_id: int, pair: Pair) -> dict[str, object]:
    return {"account_id": account_id, "base": pair.base, "quote": pair.quote, "market_kind": pair.kind}


def _in_market(table: Table, account_id: int, pair: Pair) -> ColumnElement[bool]:
    market = (table.c.base == pair.base) & (table.c.quote == pair.quote) & (table.c.market_kind == pair.kind)
    return (table.c.account_id == account_id) & market
