"""The stops that the service holds for a user."""

from dataclasses import dataclass
from decimal import Decimal

from sqlalchemy import Connection

from botsvc.domain.errors import Refusal
from botsvc.domain.markets import MarketKind
from botsvc.domain.people import AccountLabel, User
from botsvc.domain.stakes import CHAT
from botsvc.services.core import Core
from botsvc.storage import accounts, held_stops, stakes
from botsvc.storage.held_stops import HeldStop

__all__ = ["HeldStop", "Listed", "StopDesk"]


@dataclass(frozen=True)
class Listed:
    account_id: int
    label: AccountLabel
    stop: HeldStop
    # The spot coins that it covers; None for a position.
    coins: Decimal | None


class StopDesk:
    def __init__(self, core: Core) -> None:
        self._core = core

    async def of_user(self, user: User) -> list[Listed]:
        return await self._core.db.read(self._listed, user)

    async def spot_stop(self, user: User, stop_id: int) -> Listed:
        return await self._core.db.read(self._spot_stop, user, stop_id)

    async def remove(self, user: User, stop_id: int) -> Listed:
        def write(connection: Connection) -> Listed:
            listed = self._spot_stop(connection, user, stop_id)
            ref = listed.stop.position
            held_stops.release(connection, listed.account_id, [listed.stop])
            if ref.tag == CHAT and not held_stops.bracket(connection, listed.account_id, ref):
                stakes.remove(connection, listed.account_id, ref)
            return listed

        return await self._core.db.write(write)

    def _spot_stop(self, connection: Connection, user: User, stop_id: int) -> Listed:
        """Coins can be kept for good without a stop. A leveraged position's stop goes only with the position."""
        for listed in self._listed(connection, user):
            if listed.stop.id == stop_id and listed.stop.position.pair.kind is MarketKind.SPOT:
                return listed
        raise Refusal("That stop is gone. /stops lists those that I hold.")

    def _listed(self, connection: Connection, user: User) -> list[Listed]:
        found = []
        for account in accounts.of_user(connection, user.id):
            for stop in held_stops.on(connection, [account.id]):
                stake = stakes.get(connection, account.id, stop.position)
                found.append(Listed(account.id, self._core.label(account), stop, stake.gross if stake else None))
        return found
