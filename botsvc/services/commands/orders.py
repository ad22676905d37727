"""Lists and cancels a user's open orders, and takes the user's answer on orders of unknown outcome."""

import asyncio
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from sqlalchemy import Connection

from botsvc.domain.accounts import Account, AccountLabel, Health, User
from botsvc.domain.errors import Refusal, listed, quoted
from botsvc.domain.jobs import SubmitOrder
from botsvc.domain.markets import MarketName, NotListed
from botsvc.domain.orders import LIVE, Order, OrderPurpose, OrderStatus
from botsvc.exchanges.errors import ExchangeError, Rejected
from botsvc.services.base.account_lookup import linked_accounts
from botsvc.services.base.connections import AccountConnection, AccountConnections
from botsvc.services.base.context import ServiceContext
from botsvc.services.reconciliation.orders import OrderReconciler
from botsvc.services.risk import trading_state
from botsvc.services.tracking import follow_ups
from botsvc.services.tracking.trade_book import TradeBook
from botsvc.storage.repositories import accounts, jobs, orders

_REFRESH_SECONDS = 4


@dataclass(frozen=True)
class OrderList:
    """Orders to show, with their accounts' labels and how complete the list is."""

    orders: list[Order]
    labels: dict[int, AccountLabel]
    # Accounts that could not be read just now, and accounts that may have orders that are not yet found.
    unread: list[AccountLabel]
    incomplete: list[AccountLabel]
    # How many orders were cancelled before they were sent, such as the rest of a ladder.
    unsent: int = 0


class OrderCommands:
    """Serves /orders and /cancel."""

    def __init__(self, context: ServiceContext, account_conns: AccountConnections, reconciler: OrderReconciler) -> None:
        self._context = context
        self._db = context.db
        self._account_conns = account_conns
        self._reconciler = reconciler

    async def open_orders(
        self, user: User, market: MarketName | None = None, account_name: str | None = None, *, refresh: bool = True
    ) -> OrderList:
        """List the user's open orders. With `refresh`, search the exchanges for them first."""
        chosen = await self._accounts(user, account_name)
        if market is not None:
            await self._require_listed(chosen, market)
        searches = await asyncio.gather(*(self.refresh(a, market) for a in chosen)) if refresh else []
        labels = {account.id: self._context.label(account) for account in chosen}
        results = list(zip(labels.values(), searches, strict=False))
        return OrderList(
            orders=await self._db.read(_live_orders, chosen, market),
            labels=labels,
            unread=[label for label, complete in results if complete is None],
            incomplete=[label for label, complete in results if complete is False and market is None],
        )

    async def find(self, user: User, reference: str) -> Order:
        """Find an order by the service's number, as in #12, or by the exchange's id if it is open."""
        number = re.fullmatch(r"#?([0-9]{1,18})", reference)
        by_number = await self._db.read(orders.of_user, user.id, int(number[1])) if number else None
        live = await self._db.read(_live_orders, await self._accounts(user, None), None)
        matches = {order.id: order for order in live if reference == order.exchange_id or order == by_number}
        if len(matches) > 1:
            raise Refusal(
                f"{quoted(reference)} could be order {listed([f'#{each}' for each in matches])}. Write which."
            )
        order = next(iter(matches.values()), by_number)
        if order is None:
            raise Refusal(f"You have no order {quoted(reference)}. /orders lists them.")
        return order

    async def cancel(self, user: User, reference: str) -> OrderList:
        """Request that one order be cancelled, without waiting for the exchange."""
        order = await self.find(user, reference)
        if order.state not in LIVE:
            raise Refusal(f"Order #{order.id} is not open: it is {order.state.replace('_', ' ')}.")
        if order.is_exit_attempt:
            raise Refusal(
                f"Order #{order.id} is part of an exit, which would only send another. /stops can call it off."
            )
        account = next((a for a in await self._accounts(user, None) if a.id == order.account_id), None)
        if account is None:
            raise Refusal(f"Order #{order.id} is on an account that you disconnected. Cancel it on the exchange.")
        trading_state.check_key(account)
        await self._db.write(orders.request_cancel, [order], self._context.clock())
        return OrderList([order], {account.id: self._context.label(account)}, [], [])

    async def cancel_many(self, user: User, market: MarketName | None, account_name: str | None) -> OrderList:
        """Request that all matching orders be cancelled, and drop confirmed ones that are still queued.

        Known orders go first, without delay. The exchanges are then searched for any others. The orders of exit goals
        are left alone.
        """
        chosen = await self._accounts(user, account_name)

        def write(connection: Connection) -> tuple[list[Order], int]:
            known, unsent = [each for each in _live_orders(connection, chosen, market) if not each.is_exit_attempt], 0
            orders.request_cancel(connection, known, self._context.clock())
            for job in (job for account in chosen for job in jobs.waiting(connection, account.id)):
                if isinstance(job.payload, SubmitOrder) and (market is None or market.covers(job.payload.plan.pair)):
                    jobs.finish(connection, job.id, jobs.JobOutcome.DENIED, "You cancelled it before it was sent.")
                    unsent += len(job.payload.rungs) or 1
            return known, unsent

        known, unsent = await self._db.write(write)
        listing = await self.open_orders(user, market, account_name)
        listing = replace(listing, orders=[order for order in listing.orders if not order.is_exit_attempt])
        await self._db.write(orders.request_cancel, listing.orders, self._context.clock())
        return replace(
            listing, orders=list({order.id: order for order in known + listing.orders}.values()), unsent=unsent
        )

    async def resolve_unknown(self, user: User, order_id: int, was_placed: bool) -> tuple[Order, bool]:
        """Record the user's answer on whether an order of unknown outcome was placed.

        Return the order, and False if the exchange or an earlier answer had already resolved it.
        """

        def write(connection: Connection) -> tuple[Order, bool]:
            order = orders.of_user(connection, user.id, order_id)
            if order is None:
                raise Refusal("You have no such order.")
            if order.state is not OrderStatus.UNKNOWN:
                return order, False
            order = replace(order, state=OrderStatus.PRESUMED_PLACED if was_placed else OrderStatus.PRESUMED_ABSENT)
            orders.save(connection, order)
            follow_ups.take_users_word(TradeBook.of(connection, self._context, order.account_id), order)
            return order, True

        return await self._db.write(write)

    async def _accounts(self, user: User, name: str | None) -> list[Account]:
        return await self._db.read(linked_accounts, user, name)

    async def _require_listed(self, chosen: Sequence[Account], market: MarketName) -> None:
        """Raise NotListed for a mistyped market, so that it does not pass for a market with no orders."""
        errors = []
        for account in chosen:
            for kind, venue in self._context.exchanges[account.exchange].venues.items():
                try:
                    (await venue.markets()).find(replace(market, kind=kind))
                    return
                except NotListed as error:
                    errors.append(error)
                except ExchangeError:
                    return
        if not await self._db.read(_live_orders, chosen, market):
            raise errors[0]

    async def refresh(self, account: Account, market: MarketName | None) -> bool | None:
        """Search an account for open orders.

        Return whether the search was complete, or None if the exchange could not be read.
        """
        if account.health is not Health.KEY_REFUSED:
            with suppress(Refusal):
                results = await asyncio.gather(
                    *(
                        self._sweep(account_conn, market)
                        for account_conn in await self._account_conns.all_of(account.id)
                    )
                )
                return None if None in results else all(results)
        return None

    async def _sweep(self, account_conn: AccountConnection, market: MarketName | None) -> bool | None:
        try:
            async with asyncio.timeout(_REFRESH_SECONDS):
                named = (
                    [each.pair for each in await account_conn.venue.markets() if market.covers(each.pair)]
                    if market
                    else []
                )
                return await self._reconciler.sweep_open_orders(account_conn, named)
        except (ExchangeError, TimeoutError) as error:
            # A key may lack permission for a kind of market that its owner does not use.
            is_unused = isinstance(error, Rejected) and not await self._db.read(
                accounts.cursor, account_conn.account_id, account_conn.kind
            )
            return True if is_unused else None


def _live_orders(connection: Connection, chosen: Sequence[Account], market: MarketName | None) -> list[Order]:
    live = orders.in_states(connection, LIVE, [account.id for account in chosen])
    return [
        order
        for order in live
        if order.role is not OrderPurpose.LIQUIDATION and (market is None or market.covers(order.pair))
    ]
