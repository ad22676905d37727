"""The stops that the service holds for a user."""

from dataclasses import dataclass
from decimal import Decimal

from sqlalchemy import Connection

from botsvc.domain.accounts import AccountLabel, User
from botsvc.domain.errors import Refusal
from botsvc.domain.markets import MarketKind
from botsvc.domain.spot_holdings import CHAT
from botsvc.services.base.context import ServiceContext
from botsvc.storage.repositories import accounts, emulated_stops, spot_holdings
from botsvc.storage.repositories.emulated_stops import EmulatedStop

__all__ = ["EmulatedStop", "StopCommands", "StopDetails"]


@dataclass(frozen=True)
class StopDetails:
    account_id: int
    label: AccountLabel
    stop: EmulatedStop
    # The spot coins that it covers; None for a position.
    coins: Decimal | None


class StopCommands:
    def __init__(self, context: ServiceContext) -> None:
        self._context = context

    async def of_user(self, user: User) -> list[StopDetails]:
        return await self._context.db.read(self._listed, user)

    async def spot_stop(self, user: User, stop_id: int) -> StopDetails:
        return await self._context.db.read(self._spot_stop, user, stop_id)

    async def remove(self, user: User, stop_id: int) -> StopDetails:
        def write(connection: Connection) -> StopDetails:
            listed = self._spot_stop(connection, user, stop_id)
            ref = listed.stop.position
            emulated_stops.remove(connection, listed.account_id, [listed.stop])
            if ref.tag == CHAT and not emulated_stops.bracket(connection, listed.account_id, ref):
                spot_holdings.remove(connection, listed.account_id, ref)
            return listed

        return await self._context.db.write(write)

    def _spot_stop(self, connection: Connection, user: User, stop_id: int) -> StopDetails:
        """Coins can be kept for good without a stop. A leveraged position's stop goes only with the position."""
        for listed in self._listed(connection, user):
            if listed.stop.id == stop_id and listed.stop.position.pair.kind is MarketKind.SPOT:
                return listed
        raise Refusal("That stop is gone. /stops lists those that I hold.")

    def _listed(self, connection: Connection, user: User) -> list[StopDetails]:
        found = []
        for account in accounts.of_user(connection, user.id):
            for stop in emulated_stops.of_accounts(connection, [account.id]):
                holding = spot_holdings.get(connection, account.id, stop.position)
                found.append(
                    StopDetails(account.id, self._context.label(account), stop, holding.gross if holding else None)
                )
        return found
