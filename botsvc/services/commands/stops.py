"""Lists a user's emulated stops, and removes those on spot coins."""

from dataclasses import dataclass, replace
from decimal import Decimal

from sqlalchemy import Connection

from botsvc.domain.accounts import AccountLabel, User
from botsvc.domain.errors import Refusal
from botsvc.domain.markets import MarketKind
from botsvc.domain.trades import CHAT
from botsvc.services.base.context import ServiceContext
from botsvc.services.commands.exits import ExitCommands
from botsvc.services.tracking.trade_book import TradeBook
from botsvc.storage.repositories import accounts, emulated_stops, trades
from botsvc.storage.repositories.emulated_stops import EmulatedStop

__all__ = ["EmulatedStop", "StopCommands", "StopDetails"]


@dataclass(frozen=True)
class StopDetails:
    """An emulated stop with its account."""

    account_id: int
    label: AccountLabel
    stop: EmulatedStop
    # The quantity that it covers.
    coins: Decimal


class StopCommands:
    """Serves /stops."""

    def __init__(self, context: ServiceContext) -> None:
        self._context = context
        self.exits = ExitCommands(context)

    async def of_user(self, user: User) -> list[StopDetails]:
        return await self._context.db.read(self._list, user)

    async def spot_stop(self, user: User, stop_id: int) -> StopDetails:
        return await self._context.db.read(self._spot_stop, user, stop_id)

    async def remove(self, user: User, stop_id: int) -> StopDetails:
        """Remove a spot stop. With the chat's last one gone, its coins are like any that were bought without one."""

        def write(connection: Connection) -> StopDetails:
            details = self._spot_stop(connection, user, stop_id)
            trade = trades.get(connection, details.stop.trade_id)
            if trade.goal and details.stop.id in trade.goal.stop_ids:
                raise Refusal("That stop has fired, and its exit is under way. /stops has a button to stop it.")
            emulated_stops.remove(connection, details.account_id, [details.stop])
            if trade.owner == CHAT and not trade.goal and not emulated_stops.of_trade(connection, trade):
                TradeBook.of(connection, self._context, details.account_id).save(replace(trade, tag=""))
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
                coins = stop.quantity or trades.get(connection, stop.trade_id).quantity
                found.append(StopDetails(account.id, self._context.label(account), stop, coins))
        return found
