"""After a spot sell, sets the owners' coins against the balance, so that no stake or stop outlives its coins."""

from contextlib import suppress
from decimal import Decimal
from functools import partial

from sqlalchemy import Connection

from botsvc.domain.amounts import ZERO
from botsvc.domain.events import StopsEnded
from botsvc.domain.markets import Market
from botsvc.domain.orders import LIVE
from botsvc.domain.stakes import CHAT, Stake
from botsvc.domain.work import Job, Recounting
from botsvc.exchanges.errors import ExchangeError
from botsvc.services.core import Core
from botsvc.services.links import Link, balance_of
from botsvc.services.reconcile import Reconciler
from botsvc.services.retries import JobRetries
from botsvc.storage import jobs, orders, outbox, stakes


class Recounter:
    def __init__(self, core: Core, retries: JobRetries, reconciler: Reconciler) -> None:
        self._core = core
        self._retries = retries
        self._reconciler = reconciler

    async def recount(self, link: Link, job: Job, work: Recounting) -> None:
        """A failure needs no telling: every sale is sized against the balance again."""
        with suppress(ExchangeError):
            await self._reconciler.settle(link, work.pair)
            before = await self._core.db.read(_in_coin, link, work.pair.base)
            coins = await self._retries.retrying(job, partial(balance_of, link, work.pair.base))
            await self._core.db.write(
                self._apply, link, before, coins.total, (await link.venue.markets()).of(work.pair)
            )
        await self._core.db.write(jobs.finish, job.id, jobs.Outcome.DONE)

    def _apply(self, connection: Connection, link: Link, before: list[Stake], coins: Decimal, market: Market) -> None:
        live = orders.in_states(connection, LIVE, [link.account_id])
        is_moving = any(order.is_due and order.pair.base == market.pair.base for order in live)
        if is_moving or _in_coin(connection, link, market.pair.base) != before:
            return
        left = coins
        for stake in before:
            kept = max(ZERO, min(left, stake.net(coins)))
            left -= kept
            if kept >= market.quantity_step:
                stakes.save(connection, link.account_id, stake.counted_as(kept, coins))
            elif stakes.remove(connection, link.account_id, stake.ref):
                outbox.add(connection, link.user_id, StopsEnded(link.label, stake.ref), self._core.clock())


def _in_coin(connection: Connection, link: Link, coin: str) -> list[Stake]:
    """Hooks first: what is missing was sold by hand, and so comes out of the chat's coins."""
    theirs = [stake for stake in stakes.of_account(connection, link.account_id) if stake.pair.base == coin]
    return sorted(theirs, key=lambda stake: (stake.owner == CHAT, stake.owner, stake.pair.quote))
