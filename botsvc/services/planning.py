"""Gathers what a plan needs from the exchange, and no more: each request before an order is slippage."""

import asyncio
from contextlib import suppress
from decimal import Decimal

from sqlalchemy import Connection

from botsvc.domain.amounts import ZERO
from botsvc.domain.intents import Intent, Measure, Side
from botsvc.domain.markets import Market, MarketName, NotListed, Pair, Quote
from botsvc.domain.plans import Conditions, Plan, make_plan, needs_quote, spent_asset
from botsvc.domain.work import Amendment, ConfirmedOrder, Preview
from botsvc.exchanges.errors import ExchangeError
from botsvc.exchanges.ports import Venue
from botsvc.services import gate
from botsvc.services.core import Core
from botsvc.services.links import Link
from botsvc.storage import orders, tickets

_NEW_MARKET_MAX_AGE = 60.0
# Enough for checking a market order against the smallest value allowed.
_ROUGH_QUOTE_MAX_AGE = 60.0
_OPTIONAL_QUOTE_SECONDS = 1.5


async def find_market(venue: Venue, name: MarketName) -> Market:
    """A market that is missing or stopped in an old list is looked for again in a new one."""
    with suppress(NotListed):
        if (market := (await venue.markets()).find(name)).active:
            return market
    return (await venue.markets(_NEW_MARKET_MAX_AGE)).find(name)


async def optional_quote(venue: Venue, pair: Pair, max_age: float = 1) -> Quote | None:
    with suppress(ExchangeError, TimeoutError):
        async with asyncio.timeout(_OPTIONAL_QUOTE_SECONDS):
            return await venue.quote(pair, max_age)
    return None


class Planner:
    def __init__(self, core: Core) -> None:
        self._core = core

    async def plan(self, link: Link, intent: Intent, *, for_preview: bool) -> Plan:
        market = await find_market(link.venue, intent.market)
        # The balance first, so that the price is the fresher of the two.
        free = await self._free(link, market.pair, intent, for_preview)
        if needs_quote(intent, market):
            quote: Quote | None = await link.venue.quote(market.pair)
        elif for_preview:
            quote = await optional_quote(link.venue, market.pair)
        else:
            quote = None if intent.limit else await optional_quote(link.venue, market.pair, _ROUGH_QUOTE_MAX_AGE)
        traits, slippage = link.venue.traits, self._core.settings.slippage_percent
        return make_plan(intent, Conditions(traits.title, market, slippage, traits.fee_reserve_percent, quote, free))

    def issue_preview(
        self, connection: Connection, link: Link, work: ConfirmedOrder | Amendment, market_price: Decimal | None
    ) -> Preview:
        pair = work.plan.pair if isinstance(work, ConfirmedOrder) else work.order.pair
        return Preview(
            ticket_id=tickets.add(connection, link.user_id, link.account_id, work, self._core.clock()),
            account=link.label,
            work=work,
            market_price=market_price,
            fee_percent=orders.latest_fee_percent(connection, link.account_id, pair),
            unknown_order_ids=tuple(o.id for o in gate.unknown_orders(connection, link.account_id) if o.pair == pair),
        )

    async def _free(self, link: Link, pair: Pair, intent: Intent, for_preview: bool) -> Decimal | None:
        """An unknown sell counts as filled, so that the same coins are not sold twice."""
        maybe_sold = ZERO
        if intent.side is Side.SELL:
            unknown = await self._core.db.read(gate.unknown_orders, link.account_id)
            maybe_sold += sum(o.quantity for o in unknown if o.side is Side.SELL and o.pair.base == pair.base)
        if not (for_preview or maybe_sold or intent.size.measure is Measure.PERCENT):
            return None
        asset = spent_asset(pair, intent.side)
        free = sum((balance.free for balance in await link.session.balances() if balance.asset == asset), ZERO)
        return max(ZERO, free - maybe_sold)
