"""Adds margin to a position or removes it, for a user or as the guard's automatic top-up."""

from contextlib import suppress
from datetime import timedelta
from decimal import Decimal
from functools import partial

from sqlalchemy import Connection

from botsvc.domain.amounts import CENT, money, round_down, round_up
from botsvc.domain.errors import Refusal
from botsvc.domain.events import MarginChanged
from botsvc.domain.jobs import AdjustMargin, Job
from botsvc.domain.positions import AccountPositions, Position
from botsvc.domain.preferences import RescueMode
from botsvc.services.base.connections import AccountConnection, balance_of
from botsvc.services.base.context import ServiceContext
from botsvc.services.execution.retries import JobRetries
from botsvc.services.execution.submitter import OrderSubmitter, finish_and_notify
from botsvc.services.market_data.mark_prices import MarkFeeds
from botsvc.services.risk import trading_state
from botsvc.services.risk.rescues import check_rescue_needed
from botsvc.services.tracking.position_tracker import PositionTracker
from botsvc.storage.repositories import jobs, risk_warnings, users

# The daily cap on automatic top-ups applies to this rolling window.
CAP_WINDOW = timedelta(hours=24)


class AdjustMarginExecutor:
    """Runs `AdjustMargin` jobs."""

    def __init__(
        self,
        context: ServiceContext,
        submitter: OrderSubmitter,
        retries: JobRetries,
        position_tracker: PositionTracker,
        feeds: MarkFeeds,
    ) -> None:
        self._context = context
        self._db = context.db
        self._submitter = submitter
        self._retries = retries
        self._position_tracker = position_tracker
        self._feeds = feeds

    async def change_margin(self, account_conn: AccountConnection, job: Job, payload: AdjustMargin) -> None:
        """Change a position's margin, and notify the user of the outcome.

        Like an order, the change is recorded as begun before it is sent, and is never sent twice.
        """
        await self._db.read(trading_state.check_account, account_conn.account_id, payload.is_entry)
        exposure = await self._retries.retry(job, partial(self._position_tracker.read, account_conn))
        position = exposure.find(payload.position)
        if position is None:
            raise Refusal("The position is no longer open.")
        wanted = payload.amount or await self._top_up_amount(account_conn, exposure, position)
        free = wanted if payload.amount else await self._free_funds(account_conn, position)
        self._retries.check_can_send(job)
        amount = await self._db.write(self._begin, account_conn, job, payload, position, min(wanted, free))

        unknown_reason = await self._submitter.send_non_order(
            job, partial(account_conn.leveraged_session.change_margin, position, amount)
        )
        after = None
        with suppress(Exception):
            after = (await self._position_tracker.read(account_conn)).find(position.ref)
        # If the margin has moved by the amount, to within 10%, the change was made even if no reply came.
        if (
            after
            and position.rate
            and abs((after.margin - position.margin) * position.rate / amount - 1) < Decimal("0.1")
        ):
            unknown_reason = None
        limit = "your daily cap" if amount < min(wanted, free) else "the free funds"
        shortfall = f"It needed {money(wanted)}, and was held back by {limit}." if amount < wanted else None
        event = MarginChanged(
            account_conn.label,
            position.ref,
            amount,
            position.terms.currency,
            payload.is_automatic,
            after,
            unknown_reason,
            shortfall,
        )
        await self._retries.write_until_stored(partial(self._db.write, finish_and_notify, self._context, job, event))

    async def _top_up_amount(
        self, account_conn: AccountConnection, exposure: AccountPositions, position: Position
    ) -> Decimal:
        """Return the margin, in its own currency, that would bring the position back to safety."""
        risk, preferences = await check_rescue_needed(
            self._context, self._feeds, account_conn, exposure, position, RescueMode.TOP_UP
        )
        if position.rate is None or position.ref.pair.quote != "USDT":
            raise Refusal("Its margin cannot be valued in USDT, which the daily cap is in.")
        return round_up(risk.top_up(preferences.steps) * position.rate, CENT)

    async def _free_funds(self, account_conn: AccountConnection, position: Position) -> Decimal:
        currency = position.terms.currency
        free = round_down((await balance_of(account_conn, currency)).free, CENT)
        if not free:
            raise Refusal(f"There is no free {currency} to add.")
        return free

    def _begin(
        self,
        connection: Connection,
        account_conn: AccountConnection,
        job: Job,
        payload: AdjustMargin,
        position: Position,
        amount: Decimal,
    ) -> Decimal:
        """Mark the job as begun, and return the amount to send. An automatic top-up is cut to fit the daily cap.

        The cap is checked and charged in one transaction, because a user's accounts can be topped up at the same time.
        """
        if payload.is_automatic and position.rate:
            now = self._context.clock()
            cap = users.preferences(connection, account_conn.user_id).daily_cap
            cap_left = cap - risk_warnings.topped_up_since(connection, account_conn.user_id, now - CAP_WINDOW)
            amount = min(amount, round_down(cap_left * position.rate, CENT))
            if amount <= 0:
                raise Refusal(f"Your daily cap of {money(cap)} USDT is used up. /guard changes it.")
            risk_warnings.add_top_up(connection, account_conn.user_id, job.id, amount / position.rate, now)
        if not jobs.begin(connection, job.id):
            raise Refusal("It has already been sent.")
        return amount
