"""Closing a leveraged position, or selling an owner's spot coins. Each is sized from a fresh reading."""

from dataclasses import replace
from decimal import Decimal
from functools import partial

from botsvc.domain.amounts import HUNDRED, ZERO, exact, round_down
from botsvc.domain.errors import Refusal
from botsvc.domain.intents import Intent, Measure, Size
from botsvc.domain.leveraged_plans import closing_limit, closing_quantity, closing_slippage, plan_close
from botsvc.domain.markets import Market, MarketName, Quote, Side
from botsvc.domain.orders import LIVE, Order, Role
from botsvc.domain.plans import Conditions, Plan, limit_price, make_plan
from botsvc.domain.positions import Position
from botsvc.domain.preferences import Rescue
from botsvc.domain.work import Closing, Job
from botsvc.exchanges.errors import ExchangeError
from botsvc.services import gate
from botsvc.services.core import Core
from botsvc.services.links import Link, balance_of
from botsvc.services.lookup import optional_quote
from botsvc.services.marks import MarkFeeds
from botsvc.services.reconcile import Reconciler
from botsvc.services.rescues import risk_to_rescue
from botsvc.services.retries import JobRetries
from botsvc.services.sending import Sender
from botsvc.services.sightings import Sightings
from botsvc.storage import jobs, stakes


class Closer:
    def __init__(
        self,
        core: Core,
        sender: Sender,
        retries: JobRetries,
        sightings: Sightings,
        feeds: MarkFeeds,
        reconciler: Reconciler,
    ) -> None:
        self._core = core
        self._db = core.db
        self._sender = sender
        self._retries = retries
        self._sightings = sightings
        self._feeds = feeds
        self._reconciler = reconciler

    async def close(self, link: Link, job: Job, work: Closing) -> None:
        await self._db.read(gate.check_account, link.account_id, False)
        plan = await self._retries.retrying(
            job, partial(self._plan if link.is_leveraged else self._plan_sale, link, work)
        )
        if plan is not None:
            await self._sender.send(link, job, [plan], work.source, work.attempt)
        elif work.attempt or work.role is not Role.CLOSE:
            await self._db.write(jobs.finish, job.id, jobs.Outcome.DONE)
        else:
            raise Refusal("There is nothing to close. The position is no longer open.")

    async def _plan(self, link: Link, work: Closing) -> Plan | None:
        # Closing all can only shrink the position, so it waits for no earlier close.
        under_way = ZERO if work.percent >= HUNDRED and not work.limit else await self._under_way(link, work)
        exposure = await self._sightings.read(link)
        position = exposure.find(work.position)
        if position is None:
            return None
        if work.is_automatic and work.role is Role.CLOSE and not work.attempt:
            await risk_to_rescue(self._core, self._feeds, link, exposure, position, Rescue.REDUCE)
        pair, side = position.ref.pair, position.ref.side.opposite
        if work.at_most is None and work.percent < HUNDRED:
            left = replace(position, quantity=_left(position.quantity, under_way))
            quantity = closing_quantity(left, work.percent, await link.lender.rules(pair))
        else:
            quantity = min(_left(position.quantity, under_way), work.at_most or position.quantity)
        if work.limit:
            return plan_close(
                position, quantity, work.role, limit_price(work.limit, side, await link.lender.rules(pair)), rests=True
            )
        if quantity > position.quantity - position.reserved:
            await self._reconciler.clear_the_way(link, pair, side)
        at_market = quantity == position.quantity and link.venue.traits.closes_whole_at_market
        return plan_close(
            position, quantity, work.role, None if at_market else await self._crossing(link, position, work)
        )

    async def _crossing(self, link: Link, position: Position, work: Closing) -> Decimal:
        market = await link.lender.rules(position.ref.pair)
        return closing_limit(position, self._conditions(link, market, work, await self._quote(link, market)))

    async def _plan_sale(self, link: Link, work: Closing) -> Plan | None:
        """Spot has no reduce-only, so every sell that is under way counts, also one that is unknown."""
        pair, is_whole = work.position.pair, work.percent >= HUNDRED and work.at_most is None
        # A sale at market is more pressing than the owner's resting ones, which have claimed the same coins.
        resting = [order for order in await self._orders_for(link, work) if not order.is_due]
        await self._reconciler.cancel_now(
            link, [order for order in resting if is_whole or not (order.is_entry or work.limit)]
        )
        under_way = await self._under_way(link, work)
        stake = await self._db.read(stakes.get, link.account_id, work.position)
        if stake is None:
            return None
        market, coins = (await link.venue.markets()).of(pair), await balance_of(link, pair.base)
        net = round_down(stake.net(coins.total), market.quantity_step)
        if not net:
            await self._db.write(stakes.remove, link.account_id, stake.ref)
            raise Refusal(f"The account no longer holds that {pair.base}, so there is nothing to sell.")
        quantity = min(_left(net, under_way), work.at_most or net * work.percent / HUNDRED)
        if coins.free < quantity:
            await self._reconciler.clear_the_way(link, pair, Side.SELL)
            coins = await balance_of(link, pair.base)
        if not coins.free:
            raise Refusal(f"The {exact(quantity)} {pair.base} is held by other orders that could not be cancelled.")
        intent = Intent(Side.SELL, MarketName.of(pair), Size(min(quantity, coins.free), Measure.COINS), work.limit)
        quote = await optional_quote(link.venue, pair) if work.limit else await self._quote(link, market)
        plan = make_plan(intent, self._conditions(link, market, work, quote))
        return replace(plan, role=work.role, closes=stake.as_position(net))

    async def _under_way(self, link: Link, work: Closing) -> Decimal:
        """An unknown close counts as filled when the next is sized."""
        if any(order.is_due and not order.is_entry for order in await self._orders_for(link, work)):
            await self._reconciler.look_for_unknown(link)
        exits = [order for order in await self._orders_for(link, work) if not order.is_entry]
        # One that rests on a position can only reduce it, so it stands in the way of no close at market.
        counted = [order for order in exits if order.is_due or work.limit or not link.is_leveraged]
        return sum((order.remaining for order in counted), ZERO)

    async def _orders_for(self, link: Link, work: Closing) -> list[Order]:
        return [order for order in await self._reconciler.watched(link, LIVE) if order.position == work.position]

    async def _quote(self, link: Link, market: Market) -> Quote:
        try:
            return await link.venue.quote(market.pair, 0)
        except ExchangeError:
            mark = (await self._feeds.of(link.venue).fresh([market.pair])).get(market.pair)
            if mark is None:
                raise
            return Quote(mark, mark)

    def _conditions(self, link: Link, market: Market, work: Closing, quote: Quote | None) -> Conditions:
        slippage = closing_slippage(self._core.settings.slippage_percent, work.attempt)
        return Conditions(link.label.exchange_title, market, slippage, quote=quote)


def _left(quantity: Decimal, under_way: Decimal) -> Decimal:
    if quantity <= under_way:
        raise Refusal("There is nothing to close. An earlier close of it is still under way.")
    return quantity - under_way
