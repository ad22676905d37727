"""Lists a user's emulated stops, and removes those on spot holdings."""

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
    """An emulated stop with its account."""

    account_id: int
    label: AccountLabel
    stop: EmulatedStop
    # The spot coins that it covers, or None for a leveraged position.
    coins: Decimal | None


class StopCommands:
    """Serves /stops."""

    def __init__(self, context: ServiceContext) -> None:
        self._context = context

    async def of_user(self, user: User) -> list[StopDetails]:
        return await self._context.db.read(self._list, user)

    async def spot_stop(self, user: User, stop_id: int) -> StopDetails:
        return await self._context.db.read(self._spot_stop, user, stop_id)

    async def remove(self, user: User, stop_id: int) -> StopDetails:
        """Remove a spot stop. The chat's holding is removed with its last stop; the coins stay in the account."""

        def write(connection: Connection) -> StopDetails:
            details = self._spot_stop(connection, user, stop_id)
            ref = details.stop.position
            emulated_stops.remove(connection, details.account_id, [details.stop])
            if ref.tag == CHAT and not emulated_stops.bracket(connection, details.account_id, ref):
                spot_holdings.remove(connection, details.account_id, ref)
            return details

        return await self._context.db.write(write)

    def _spot_stop(self, connection: Connection, user: User, stop_id: int) -> StopDetails:
        """Return the user's spot stop with this id, or raise a Refusal.

        Only spot stops can be removed, since coins can be kept indefinitely without one. A leveraged position's stop
        goes only with the position.
        """
        for details in self._list(connection, user):
            if details.stop.id == stop_id and details.stop.position.pair.kind is MarketKind.SPOT:
                return details
        raise Refusal("That stop is gone. /stops lists those that I hold.")

    def _list(self, connection: Connection, user: User) -> list[StopDetails]:
        found = []
        for account in accounts.of_user(connection, user.id):
            for stop in emulated_stops.of_accounts(connection, [account.id]):
                holding = spot_holdings.get(connection, account.id, stop.position)
                found.append(
                    StopDetails(account.id, self._context.label(account), stop, holding.gross if holding else None)
                )
        return found
