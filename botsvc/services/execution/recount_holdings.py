"""After a spot sell, sets the owners' coins against the balance, so that no stake or stop outlives its coins."""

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
    def __init__(self, context: ServiceContext, retries: JobRetries, reconciler: OrderReconciler) -> None:
        self._context = context
        self._retries = retries
        self._reconciler = reconciler

    async def recount(self, account_conn: AccountConnection, job: Job, payload: RecountHoldings) -> None:
        """A failure needs no telling: every sale is sized against the balance again."""
        with suppress(ExchangeError):
            await self._reconciler.wait_for_pending_orders(account_conn, payload.pair)
            before = await self._context.db.read(_in_coin, account_conn, payload.pair.base)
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
        live = orders.in_states(connection, LIVE, [account_conn.account_id])
        is_moving = any(order.is_due and order.pair.base == market.pair.base for order in live)
        if is_moving or _in_coin(connection, account_conn, market.pair.base) != before:
            return
        left = coins
        for holding in before:
            kept = max(ZERO, min(left, holding.net(coins)))
            left -= kept
            if kept >= market.quantity_step:
                spot_holdings.save(connection, account_conn.account_id, holding.counted_as(kept, coins))
            elif spot_holdings.remove(connection, account_conn.account_id, holding.ref):
                outbox.add(
                    connection,
                    account_conn.user_id,
                    StopsRemoved(account_conn.label, holding.ref),
                    self._context.clock(),
                )


def _in_coin(connection: Connection, account_conn: AccountConnection, coin: str) -> list[SpotHolding]:
    """Hooks first: what is missing was sold by hand, and so comes out of the chat's coins."""
    theirs = [
        holding
        for holding in spot_holdings.of_account(connection, account_conn.account_id)
        if holding.pair.base == coin
    ]
    return sorted(theirs, key=lambda holding: (holding.owner == CHAT, holding.owner, holding.pair.quote))
