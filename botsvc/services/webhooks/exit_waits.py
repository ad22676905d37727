"""Makes an alert's job wait for the exits that should finish before it."""

import asyncio
import time
from datetime import timedelta

from sqlalchemy import Connection

from botsvc.domain.jobs import ExecuteSignal, Job
from botsvc.domain.orders import LIVE
from botsvc.domain.trades import Trade, hook_tag
from botsvc.services.base.context import ServiceContext
from botsvc.services.execution.retries import JobRetries
from botsvc.services.risk import trading_state
from botsvc.services.webhooks.position_check import replaces_exit
from botsvc.storage.repositories import jobs, orders, trades

# The first pause between two looks at the goals. It doubles up to the retry delay.
_FIRST_PAUSE_SECONDS = 0.005


class ExitWaits:
    """Waits, within a job's lifetime, for exit goals to be met."""

    def __init__(self, context: ServiceContext, retries: JobRetries) -> None:
        self._context = context
        self._retries = retries

    async def let_healthy_exits_finish(self, job: Job, payload: ExecuteSignal) -> None:
        """Wait a moment for the exits of the hook's earlier signals, in this market or in this same alert.

        The signal then sees their result, and an entry can spend what they brought in.
        """
        deadline, pause = time.monotonic() + self._context.timings.explain_seconds, _FIRST_PAUSE_SECONDS
        while time.monotonic() < deadline and await self._context.db.read(self._has_young_exit, job, payload):
            await asyncio.sleep(pause)
            pause = min(2 * pause, self._context.timings.hint_seconds)

    async def wait_until_met(self, job: Job, payload: ExecuteSignal) -> bool:
        """Wait until the hook's trades in the signal's market have no exit goal. Return False on giving up.

        The wait also ends once the signal can call an exit off, which it cannot while that exit has an order out.
        """
        pause = _FIRST_PAUSE_SECONDS
        while exiting := await self._context.db.read(_own_exits, job, payload):
            is_delayed = any(trade.goal and trade.goal.notices for trade in exiting)
            if self._retries.seconds_left(job) <= 0 or self._retries.is_leaving(job):
                return False
            if await self._context.db.read(_can_call_off, payload, exiting):
                return True
            if is_delayed and await self._context.db.read(_is_wait_pointless, job, exiting[0]):
                return False
            await asyncio.sleep(pause)
            pause = min(2 * pause, self._context.timings.hint_seconds)
        return True

    def _has_young_exit(self, connection: Connection, job: Job, payload: ExecuteSignal) -> bool:
        since = self._context.clock() - timedelta(seconds=self._context.timings.explain_seconds)
        return any(
            trade.goal and trade.goal.set_at > since and not trade.goal.notices
            for trade in trades.exiting(connection, job.account_id)
            if _is_own(trade, payload) or (payload.is_entry and trade.goal and trade.goal.trace == job.trace)
        )


def _is_own(trade: Trade, payload: ExecuteSignal) -> bool:
    return trade.owner == hook_tag(payload.hook_name) and payload.signal.market.names(trade.pair)


def _own_exits(connection: Connection, job: Job, payload: ExecuteSignal) -> list[Trade]:
    return [trade for trade in trades.exiting(connection, job.account_id) if _is_own(trade, payload)]


def _can_call_off(connection: Connection, payload: ExecuteSignal, exiting: list[Trade]) -> bool:
    live = orders.in_states(connection, LIVE, [exiting[0].account_id])
    return any(replaces_exit(payload, trade, [each for each in live if each.pair == trade.pair]) for trade in exiting)


def _is_wait_pointless(connection: Connection, job: Job, exiting: Trade) -> bool:
    """Return whether an unknown order would refuse the entry anyway, or the wait holds up a job that may exit."""
    if any(order.pair == exiting.pair for order in trading_state.unknown_orders(connection, job.account_id)):
        return True
    return jobs.waiting_markets(connection, job.account_id).get(job.payload.market_name.symbol, 0) not in (0, job.id)
