"""Stores spot holdings: the coins in an account that belong to a hook, or to the stops set in chat."""

from sqlalchemy import Connection, delete, select, update

from botsvc.domain.positions import PositionRef
from botsvc.domain.spot_holdings import SpotHolding
from botsvc.storage.db.prepared import Prepared, inserting, matching, setting
from botsvc.storage.repositories import emulated_stops
from botsvc.storage.tables import stakes

_BY_KEY = matching(stakes, "account_id", "key")
_GET, _ADD = Prepared(select(stakes.c.stake).where(*_BY_KEY)), inserting(stakes)
_CHANGE = Prepared(update(stakes).where(*_BY_KEY).values(setting(stakes, "stake")))


def get(connection: Connection, account_id: int, ref: PositionRef) -> SpotHolding | None:
    found: SpotHolding | None = _GET.value(connection, account_id_=account_id, key_=_key(ref))
    return found


def save(connection: Connection, account_id: int, holding: SpotHolding) -> None:
    if not _CHANGE.run(connection, account_id_=account_id, key_=_key(holding.ref), stake=holding):
        _ADD.run(connection, account_id=account_id, key=_key(holding.ref), stake=holding)


def remove(connection: Connection, account_id: int, ref: PositionRef) -> bool:
    """Delete a holding and its emulated stops, and return whether it had any stops."""
    connection.execute(delete(stakes).where(stakes.c.account_id == account_id, stakes.c.key == _key(ref)))
    stops = [stop for stop in emulated_stops.of_accounts(connection, [account_id]) if stop.position == ref]
    emulated_stops.remove(connection, account_id, stops)
    return bool(stops)


def of_account(connection: Connection, account_id: int) -> list[SpotHolding]:
    return list(connection.scalars(select(stakes.c.stake).where(stakes.c.account_id == account_id)))


def _key(ref: PositionRef) -> str:
    return f"{ref.pair.base}/{ref.pair.quote} {ref.tag}"
