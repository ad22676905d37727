"""Recounts spot holdings against the balance after a sell, so that no holding or stop outlives its coins."""

from contextlib import suppress
from decimal import Decimal
from functools import partial

from sqlalchemy import Connection

from botsvc.domain.amounts import ZERO
from botsvc.domain.events import StopsRemoved
from botsvc.domain.jobs import Job, RecountHoldings
from botsvc.domain.markets import Market
from botsvc.domain.orders import LIVE
from botsvc.domain.spot_holdings import CHAT, SpotHolding
from botsvc.exchanges.errors import ExchangeError
from botsvc.services.base.connections import AccountConnection, balance_of
from botsvc.services.base.context import ServiceContext
from botsvc.services.execution.retries import JobRetries
from botsvc.services.reconciliation.orders import OrderReconciler
from botsvc.storage.repositories import jobs, orders, outbox, spot_holdings


class RecountHoldingsExecutor:
    """Runs `RecountHoldings` jobs."""

    def __init__(self, context: ServiceContext, retries: JobRetries, reconciler: OrderReconciler) -> None:
        self._context = context
        self._retries = retries
        self._reconciler = reconciler

    async def recount(self, account_conn: AccountConnection, job: Job, payload: RecountHoldings) -> None:
        """Shrink or remove the holdings of a coin that the balance no longer covers.

        An exchange error is not reported, because every sale is sized against the balance again.
        """
        with suppress(ExchangeError):
            await self._reconciler.wait_for_pending_orders(account_conn, payload.pair)
            before = await self._context.db.read(_holdings_of_coin, account_conn, payload.pair.base)
            coins = await self._retries.retry(job, partial(balance_of, account_conn, payload.pair.base))
            await self._context.db.write(
                self._apply, account_conn, before, coins.total, (await account_conn.venue.markets()).of(payload.pair)
            )
        await self._context.db.write(jobs.finish, job.id, jobs.JobOutcome.DONE)

    def _apply(
        self,
        connection: Connection,
        account_conn: AccountConnection,
        before: list[SpotHolding],
        coins: Decimal,
        market: Market,
    ) -> None:
        """Share the balance out among the holdings, unless they have changed since `before` or are about to."""
        live = orders.in_states(connection, LIVE, [account_conn.account_id])
        may_change = any(order.is_due and order.pair.base == market.pair.base for order in live)
        if may_change or _holdings_of_coin(connection, account_conn, market.pair.base) != before:
            return
        unassigned = coins
        for holding in before:
            kept = max(ZERO, min(unassigned, holding.net(coins)))
            unassigned -= kept
            if kept >= market.quantity_step:
                spot_holdings.save(connection, account_conn.account_id, holding.counted_as(kept, coins))
            elif spot_holdings.remove(connection, account_conn.account_id, holding.ref):
                outbox.add(
                    connection,
                    account_conn.user_id,
                    StopsRemoved(account_conn.label, holding.ref),
                    self._context.clock(),
                )


def _holdings_of_coin(connection: Connection, account_conn: AccountConnection, coin: str) -> list[SpotHolding]:
    """Return the account's holdings of a coin, with those of hooks first.

    Missing coins were sold by hand, so they come out of the chat's holding.
    """
    holdings = [
        holding
        for holding in spot_holdings.of_account(connection, account_conn.account_id)
        if holding.pair.base == coin
    ]
    return sorted(holdings, key=lambda holding: (holding.owner == CHAT, holding.owner, holding.pair.quote))
