"""Each owner's spot coins."""

from sqlalchemy import Connection, delete, insert, select

from botsvc.domain.positions import PositionRef
from botsvc.domain.stakes import Stake
from botsvc.storage import held_stops
from botsvc.storage.tables import stakes


def get(connection: Connection, account_id: int, ref: PositionRef) -> Stake | None:
    found: Stake | None = connection.scalar(
        select(stakes.c.stake).where(stakes.c.account_id == account_id, stakes.c.key == _key(ref))
    )
    return found


def save(connection: Connection, account_id: int, stake: Stake) -> None:
    connection.execute(delete(stakes).where(stakes.c.account_id == account_id, stakes.c.key == _key(stake.ref)))
    connection.execute(insert(stakes).values(account_id=account_id, key=_key(stake.ref), stake=stake))


def remove(connection: Connection, account_id: int, ref: PositionRef) -> bool:
    """With its stops. Returns whether it had any."""
    connection.execute(delete(stakes).where(stakes.c.account_id == account_id, stakes.c.key == _key(ref)))
    stops = [stop for stop in held_stops.on(connection, [account_id]) if stop.position == ref]
    held_stops.release(connection, account_id, stops)
    return bool(stops)


def of_account(connection: Connection, account_id: int) -> list[Stake]:
    return list(connection.scalars(select(stakes.c.stake).where(stakes.c.account_id == account_id)))


def _key(ref: PositionRef) -> str:
    return f"{ref.pair.base}/{ref.pair.quote} {ref.tag}"
