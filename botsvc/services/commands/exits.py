"""Serves the buttons of a delayed exit: sell at any price, or stop trying."""

from dataclasses import dataclass, replace

from sqlalchemy import Connection

from botsvc.common.clock import to_millis
from botsvc.domain.accounts import AccountLabel, User
from botsvc.domain.errors import Refusal
from botsvc.domain.events import ExitOutcome
from botsvc.domain.exit_goals import ExitGoal
from botsvc.domain.trades import Trade
from botsvc.services.base.context import ServiceContext
from botsvc.services.tracking.trade_book import TradeBook
from botsvc.storage.repositories import accounts, orders, trades


@dataclass(frozen=True)
class OpenExit:
    """A trade with an exit under way."""

    label: AccountLabel
    trade: Trade
    goal: ExitGoal


class ExitCommands:
    """Lists and changes a user's exit goals. One is named by its trade's id and the millisecond at which it was set."""

    def __init__(self, context: ServiceContext) -> None:
        self._context = context

    async def of_user(self, user: User) -> list[OpenExit]:
        return await self._context.db.read(self._list, user)

    async def find(self, user: User, trade_id: int, set_at: int) -> OpenExit:
        return await self._context.db.read(self._find, user, trade_id, set_at)

    async def lift_bound(self, user: User, trade_id: int, set_at: int) -> OpenExit:
        """Let an exit trade at whatever price the book offers."""

        def write(connection: Connection) -> OpenExit:
            found = self._find(connection, user, trade_id, set_at)
            book = TradeBook.of(connection, self._context, found.trade.account_id)
            book.save(replace(found.trade, goal=replace(found.goal, any_price=True)))
            orders.request_cancel(connection, book.exit_orders(found.trade), book.now)
            return found

        return await self._context.db.write(write)

    async def cancel(self, user: User, trade_id: int, set_at: int) -> OpenExit:
        """Give up an exit. The stop that began it, if one did, is removed with it."""

        def write(connection: Connection) -> OpenExit:
            found = self._find(connection, user, trade_id, set_at)
            TradeBook.of(connection, self._context, found.trade.account_id).end_goal(found.trade, ExitOutcome.CANCELLED)
            return found

        return await self._context.db.write(write)

    def _find(self, connection: Connection, user: User, trade_id: int, set_at: int) -> OpenExit:
        for each in self._list(connection, user):
            if (each.trade.id, to_millis(each.goal.set_at)) == (trade_id, set_at):
                return each
        raise Refusal("That exit is already over. /stops lists any that are under way.")

    def _list(self, connection: Connection, user: User) -> list[OpenExit]:
        return [
            OpenExit(self._context.label(account), trade, trade.goal)
            for account in accounts.of_user(connection, user.id)
            for trade in trades.exiting(connection, account.id)
            if trade.goal
        ]
