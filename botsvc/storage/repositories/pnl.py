"""Stores realised profit and loss."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import Connection, select, update

from botsvc.domain.markets import MarketKind, Pair
from botsvc.domain.pnl import Pnl
from botsvc.storage.db.prepared import Prepared, inserting, matching, setting
from botsvc.storage.tables import results

_MARKET = ("account_id", "base", "quote", "market_kind")
_RESULT_KEY = matching(results, *_MARKET, "period", "owner")
_RESULT, _ADD_RESULT = Prepared(select(results.c.result).where(*_RESULT_KEY)), inserting(results)
_CHANGE_RESULT = Prepared(update(results).where(*_RESULT_KEY).values(setting(results, "result")))


@dataclass(frozen=True)
class PnlEntry:
    """One owner's realised result in one market, for the quarter of an hour that starts at `period`.

    The owner is a hook's name, or empty for trades that belong to no hook.
    """

    account_id: int
    pair: Pair
    owner: str
    period: datetime
    result: Pnl


def add(connection: Connection, account_id: int, pair: Pair, owner: str, at: datetime, result: Pnl) -> None:
    """Add a result to the total for its quarter of an hour.

    Totals keep a report to few rows, and quarter hours line up with the day in every time zone.
    """
    if result == Pnl():
        return
    period = at.replace(minute=at.minute // 15 * 15, second=0, microsecond=0)
    key = _key(account_id, pair) | {"period": period, "owner": owner}
    if stored := _RESULT.value(connection, **_match_parameters(key)):
        _CHANGE_RESULT.run(connection, **_match_parameters(key), result=stored + result)
    else:
        _ADD_RESULT.run(connection, **key, result=result)


def between(connection: Connection, account_ids: Collection[int], start: datetime, end: datetime) -> list[PnlEntry]:
    """Return the entries whose period starts at or after `start`, and before `end`."""
    query = select(results).where(
        results.c.account_id.in_(account_ids), results.c.period >= start, results.c.period < end
    )
    return [
        PnlEntry(
            row.account_id, Pair(row.base, row.quote, MarketKind(row.market_kind)), row.owner, row.period, row.result
        )
        for row in connection.execute(query)
    ]


def _key(account_id: int, pair: Pair) -> dict[str, object]:
    return {"account_id": account_id, "base": pair.base, "quote": pair.quote, "market_kind": pair.kind}


def _match_parameters(key: dict[str, object]) -> dict[str, object]:
    return {f"{name}_": value for name, value in key.items()}
