"""Jobs that act on an open position. Each begins by reading it afresh."""

from contextlib import suppress
from dataclasses import replace
from datetime import timedelta
from decimal import Decimal
from functools import partial

import structlog
from sqlalchemy import Connection

from botsvc.domain.amounts import CENT, HUNDRED, ZERO, exact, money, round_down, round_up
from botsvc.domain.errors import Refusal
from botsvc.domain.events import MarginChanged, Protected
from botsvc.domain.leveraged_plans import closing_limit, closing_quantity, plan_close
from botsvc.domain.markets import Pair, Quote
from botsvc.domain.orders import LIVE, Role
from botsvc.domain.plans import Conditions, Financing
from botsvc.domain.positions import Bracket, Exposure, Position, PositionRef
from botsvc.domain.preferences import Preferences, Rescue
from botsvc.domain.risk import Risk, is_still_at, risk_of
from botsvc.domain.work import Closing, Job, MarginChange, Protecting, is_automatic, is_entry
from botsvc.exchanges.errors import ExchangeError, NoAnswer, NotSent, Rejected
from botsvc.services import gate
from botsvc.services.core import Core
from botsvc.services.links import Link
from botsvc.services.marks import MarkFeeds
from botsvc.services.reconcile import Reconciler
from botsvc.services.sending import Sender
from botsvc.services.sightings import Sightings
from botsvc.storage import accounts, alarms, held_stops, jobs, orders, outbox, users

log = structlog.get_logger()

CAP_WINDOW = timedelta(hours=24)
# A position can show a moment after its entry's fill.
_LOOKS_FOR_A_NEW_POSITION = 4


class PositionWorker:
    def __init__(
        self, core: Core, sender: Sender, sightings: Sightings, feeds: MarkFeeds, reconciler: Reconciler
    ) -> None:
        self._core = core
        self._db = core.db
        self._sender = sender
        self._sightings = sightings
        self._feeds = feeds
        self._reconciler = reconciler

    async def prepare(self, link: Link, pair: Pair, financing: Financing) -> None:
        """An order that was previewed as reducing a position must not open one instead, nor the other way round."""
        if link.venue.traits.nets_positions:
            held = (await self._sightings.read(link)).positions
            now = next(
                (p.ref for p in held if (p.ref.pair, p.terms.currency) == (pair, financing.terms.currency)), None
            )
            if now != (financing.position.ref if financing.position else None):
                raise Refusal("Your position in that market has changed since the preview. Send the order again.")
        await link.holder.prepare(pair, financing.terms)

    async def close(self, link: Link, job: Job, work: Closing) -> None:
        await self._db.read(gate.check_account, link.account_id, False)
        under_way = await self._under_way(link, work)
        exposure = await self._sender.retrying(job, partial(self._sightings.read, link))
        position = exposure.find(work.position)
        if position is None and (work.attempt or work.role is not Role.CLOSE):
            await self._db.write(jobs.finish, job.id, jobs.Outcome.DONE)
            return
        if position is None or position.quantity <= under_way:
            cause = "An earlier close of it is still under way." if position else "The position is no longer open."
            raise Refusal(f"There is nothing to close. {cause}")
        if is_automatic(work) and work.role is Role.CLOSE and not work.attempt:
            await self._risk_to_rescue(link, exposure, position, Rescue.REDUCE)

        left = replace(position, quantity=position.quantity - under_way)
        if work.at_most is not None or work.percent >= HUNDRED:
            quantity = min(left.quantity, work.at_most or left.quantity)
        else:
            quantity = closing_quantity(left, work.percent, await link.lender.rules(position.ref.pair))
        limit = None
        if quantity > position.quantity - position.reserved:
            await self._reconciler.clear_the_way(link, position.ref.pair, position.ref.side.opposite)
        if quantity < position.quantity or not link.venue.traits.closes_whole_at_market:
            limit = await self._sender.retrying(job, partial(self._closing_limit, link, position, work.attempt))
        await self._sender.send(link, job, work, plan_close(position, quantity, work.role, limit))

    async def change_margin(self, link: Link, job: Job, work: MarginChange) -> None:
        """Like an order, it is marked before it is sent, and is never sent again."""
        await self._db.read(gate.check_account, link.account_id, is_entry(work))
        exposure = await self._sender.retrying(job, partial(self._sightings.read, link))
        position = exposure.find(work.position)
        if position is None:
            raise Refusal("The position is no longer open.")
        wanted = work.amount or await self._top_up(link, exposure, position)
        free = wanted if work.amount else await self._free(link, position)
        self._sender.require_time(job)
        amount = await self._db.write(self._begin, link, job, work, position, min(wanted, free))

        doubt = None
        try:
            await self._sender.retrying(
                job, lambda: link.holder.change_margin(position, amount, self._sender.turn_seconds(job)), on=(NotSent,)
            )
        except (NotSent, Rejected):
            raise
        except NoAnswer as error:
            doubt = str(error)
        except Exception:
            log.exception("margin change unknown", job=job.id)
            doubt = "The service hit an error while sending it."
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
            link.label, position.ref, amount, position.terms.currency, is_automatic(work), after, doubt, shortfall
        )
        await self._sender.insist(partial(self._db.write, self._finish, link.user_id, job, event))

    async def protect(self, link: Link, job: Job, work: Protecting) -> None:
        """Whatever the exchange does not take stays with the service."""
        taken: Bracket = {}
        failure = None
        try:
            await self._db.read(gate.check_account, link.account_id, False)
            position = await self._await_position(link, job, work.position)
        except (ExchangeError, Refusal) as error:
            failure = str(error) if link.venue.traits.holds_stops else None
        else:
            if position is None:
                await self._db.write(_release, link, work.position, work.bracket)
                raise Refusal(f"{link.label.exchange_title} shows no such position: it is no longer open.")
            if link.venue.traits.holds_stops:
                taken, failure = await self._hand_over(link, position, work.bracket)

        def write(connection: Connection) -> None:
            _release(connection, link, work.position, taken)
            held = {exit_: price for exit_, price in work.bracket.items() if exit_ not in taken}
            self._finish(connection, link.user_id, job, Protected(link.label, work.position, taken, held, failure))

        await self._db.write(write)

    async def doubt_what_was_sending(self) -> None:
        """At start: a change of margin that was under way may or may not have been made."""

        def write(connection: Connection) -> None:
            for job in jobs.begun(connection):
                if isinstance(job.work, MarginChange):
                    account, work = accounts.get(connection, job.account_id), job.work
                    doubt = "The service stopped while it was being sent."
                    event = MarginChanged(
                        self._core.label(account), work.position, None, "", is_automatic(work), doubt=doubt
                    )
                    self._finish(connection, account.user_id, job, event)

        await self._db.write(write)

    async def _under_way(self, link: Link, work: Closing) -> Decimal:
        """An unknown close counts as filled when the next is sized. Closing all can do no harm, so ignores it."""

        async def unfilled() -> Decimal:
            live = await self._db.read(orders.in_states, LIVE, [link.account_id])
            return sum(
                (order.remaining for order in live if not order.is_entry and order.position == work.position), ZERO
            )

        if work.percent >= HUNDRED or not await unfilled():
            return ZERO
        await self._reconciler.look_for_unknown(link)
        return await unfilled()

    async def _closing_limit(self, link: Link, position: Position, attempt: int) -> Decimal:
        pair, slippage = position.ref.pair, self._core.settings.slippage_percent
        market = await link.lender.rules(pair)
        try:
            quote = await link.venue.quote(pair, 0)
        except ExchangeError:
            mark = (await self._feeds.of(link.venue).fresh([pair])).get(pair)
            if mark is None:
                raise
            quote = Quote(mark, mark)
        return closing_limit(position, Conditions(link.label.exchange_title, market, slippage, quote=quote), attempt)

    async def _await_position(self, link: Link, job: Job, ref: PositionRef) -> Position | None:
        for looks in range(1, _LOOKS_FOR_A_NEW_POSITION + 1):
            if position := (await self._sightings.read(link)).find(ref):
                return position
            if looks < _LOOKS_FOR_A_NEW_POSITION:
                await self._sender.rest_before_retry(job, looks)
        return None

    async def _hand_over(self, link: Link, position: Position, bracket: Bracket) -> tuple[Bracket, str | None]:
        """Returns the exits that the exchange took, and why it did not take the others."""
        taken, failures = {}, []
        for exit_, price in bracket.items():
            try:
                if position.bracket.get(exit_) != price:
                    await link.holder.set_exit(position, exit_, price)
                taken[exit_] = price
            except ExchangeError as error:
                failures.append(str(error))
        after = None
        with suppress(ExchangeError):
            after = (await self._sightings.read(link)).find(position.ref)
        for exit_ in position.bracket.keys() & bracket.keys() - taken.keys():
            fate = "may be gone" if after is None else "is still there" if exit_ in after.bracket else "is gone"
            failures.append(f"Its earlier {exit_.words}, at {exact(position.bracket[exit_])}, {fate}.")
        return taken, " ".join(dict.fromkeys(failures)) or None

    async def _risk_to_rescue(
        self, link: Link, exposure: Exposure, position: Position, rescue: Rescue
    ) -> tuple[Risk, Preferences]:
        preferences = await self._db.read(users.preferences, link.user_id)
        if preferences.rescue is not rescue:
            raise Refusal("You have since changed the rescue in /guard.")
        marks = await self._feeds.of(link.venue).fresh({each.ref.pair for each in exposure.positions})
        risk = risk_of(position, exposure, marks)
        if risk is None:
            raise Refusal("Its risk could not be measured just now. See /positions.")
        if not is_still_at(preferences.rescue_step, risk.percent):
            raise Refusal("It is no longer needed: the position is safer than it was.")
        return risk, preferences

    async def _top_up(self, link: Link, exposure: Exposure, position: Position) -> Decimal:
        risk, preferences = await self._risk_to_rescue(link, exposure, position, Rescue.TOP_UP)
        if position.rate is None or position.ref.pair.quote != "USDT":
            raise Refusal("Its margin cannot be valued in USDT, which the daily cap is in.")
        return round_up(risk.top_up(preferences.steps) * position.rate, CENT)

    async def _free(self, link: Link, position: Position) -> Decimal:
        currency = position.terms.currency
        free = round_down(
            sum((each.free for each in await link.session.balances() if each.asset == currency), ZERO), CENT
        )
        if not free:
            raise Refusal(f"There is no free {currency} to add.")
        return free

    def _begin(
        self, connection: Connection, link: Link, job: Job, work: MarginChange, position: Position, amount: Decimal
    ) -> Decimal:
        """The cap is checked and charged in one transaction, since a user's accounts rescue at the same time."""
        if is_automatic(work) and position.rate:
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

    def _finish(self, connection: Connection, user_id: int, job: Job, event: MarginChanged | Protected) -> None:
        if jobs.finish(connection, job.id, jobs.Outcome.DONE):
            outbox.add(connection, user_id, event, self._core.clock())


def _release(connection: Connection, link: Link, position: PositionRef, exits: Bracket) -> None:
    """Not one that has since been moved."""
    stops = held_stops.on(connection, [link.account_id])
    same = [stop for stop in stops if stop.position == position and exits.get(stop.exit) == stop.price]
    held_stops.release(connection, link.account_id, same)
