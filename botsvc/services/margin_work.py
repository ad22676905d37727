"""Adding and removing a position's margin."""

from contextlib import suppress
from datetime import timedelta
from decimal import Decimal
from functools import partial

from sqlalchemy import Connection

from botsvc.domain.amounts import CENT, money, round_down, round_up
from botsvc.domain.errors import Refusal
from botsvc.domain.events import MarginChanged
from botsvc.domain.positions import Exposure, Position
from botsvc.domain.preferences import Rescue
from botsvc.domain.work import Job, MarginChange
from botsvc.services import gate
from botsvc.services.core import Core
from botsvc.services.links import Link, balance_of
from botsvc.services.marks import MarkFeeds
from botsvc.services.rescues import risk_to_rescue
from botsvc.services.retries import JobRetries
from botsvc.services.sending import Sender, conclude
from botsvc.services.sightings import Sightings
from botsvc.storage import alarms, jobs, users

CAP_WINDOW = timedelta(hours=24)


class MarginWorker:
    def __init__(self, core: Core, sender: Sender, retries: JobRetries, sightings: Sightings, feeds: MarkFeeds) -> None:
        self._core = core
        self._db = core.db
        self._sender = sender
        self._retries = retries
        self._sightings = sightings
        self._feeds = feeds

    async def change_margin(self, link: Link, job: Job, work: MarginChange) -> None:
        """Like an order, it is marked before it is sent, and is never sent again."""
        await self._db.read(gate.check_account, link.account_id, work.is_entry)
        exposure = await self._retries.retrying(job, partial(self._sightings.read, link))
        position = exposure.find(work.position)
        if position is None:
            raise Refusal("The position is no longer open.")
        wanted = work.amount or await self._top_up(link, exposure, position)
        free = wanted if work.amount else await self._free(link, position)
        self._retries.require_time(job)
        amount = await self._db.write(self._begin, link, job, work, position, min(wanted, free))

        doubt = await self._sender.send_other(job, partial(link.holder.change_margin, position, amount))
        after = None
        with suppress(Exception):
            after = (await self._sightings.read(link)).find(position.ref)
        if (
            after
            and position.rate
            and abs((after.margin - position.margin) * position.rate / amount - 1) < Decimal("0.1")
        ):
            doubt = None
        limit = "your daily cap" if amount < min(wanted, free) else "the free funds"
        shortfall = f"It needed {money(wanted)}, and was held back by {limit}." if amount < wanted else None
        event = MarginChanged(
            link.label, position.ref, amount, position.terms.currency, work.is_automatic, after, doubt, shortfall
        )
        await self._retries.insist(partial(self._db.write, conclude, self._core, job, event))

    async def _top_up(self, link: Link, exposure: Exposure, position: Position) -> Decimal:
        risk, preferences = await risk_to_rescue(self._core, self._feeds, link, exposure, position, Rescue.TOP_UP)
        if position.rate is None or position.ref.pair.quote != "USDT":
            raise Refusal("Its margin cannot be valued in USDT, which the daily cap is in.")
        return round_up(risk.top_up(preferences.steps) * position.rate, CENT)

    async def _free(self, link: Link, position: Position) -> Decimal:
        currency = position.terms.currency
        free = round_down((await balance_of(link, currency)).free, CENT)
        if not free:
            raise Refusal(f"There is no free {currency} to add.")
        return free

    def _begin(
        self, connection: Connection, link: Link, job: Job, work: MarginChange, position: Position, amount: Decimal
    ) -> Decimal:
        """The cap is checked and charged in one transaction, since a user's accounts rescue at the same time."""
        if work.is_automatic and position.rate:
            now = self._core.clock()
            cap = users.preferences(connection, link.user_id).daily_cap
            room = cap - alarms.topped_up_since(connection, link.user_id, now - CAP_WINDOW)
            amount = min(amount, round_down(room * position.rate, CENT))
            if amount <= 0:
                raise Refusal(f"Your daily cap of {money(cap)} USDT is used up. /guard changes it.")
            alarms.add_top_up(connection, link.user_id, job.id, amount / position.rate, now)
        if not jobs.begin(connection, job.id):
            raise Refusal("It has already been sent.")
        return amount
