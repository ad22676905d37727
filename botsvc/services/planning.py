"""Gathers what a plan needs from the exchange, and no more: each request before an order is slippage."""

import asyncio
from contextlib import suppress
from decimal import Decimal

from sqlalchemy import Connection

from botsvc.domain.amounts import HUNDRED, ZERO, exact
from botsvc.domain.errors import Refusal
from botsvc.domain.intents import Intent, Measure, Side, Size
from botsvc.domain.markets import Market, MarketName, NotListed, Pair, Quote
from botsvc.domain.plans import Conditions, Plan, make_plan, needs_quote, spent_asset
from botsvc.domain.work import Amendment, ConfirmedOrder, Preview
from botsvc.exchanges.errors import ExchangeError
from botsvc.exchanges.ports import Venue
from botsvc.services import gate
from botsvc.services.core import Core
from botsvc.services.links import Link
from botsvc.services.reconcile import Reconciler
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
    def __init__(self, core: Core, reconciler: Reconciler) -> None:
        self._core = core
        self._reconciler = reconciler

    async def plan(self, link: Link, intent: Intent, *, for_preview: bool) -> Plan:
        market = await find_market(link.venue, intent.market)
        maybe_sold = await self._maybe_sold(link, market.pair, intent)
        # The balance first, so that the price is the fresher of the two.
        free = None
        if for_preview or maybe_sold or intent.size.measure is Measure.PERCENT:
            asset = spent_asset(market.pair, intent.side)
            held = await link.session.balances()
            free = max(ZERO, sum((balance.free for balance in held if balance.asset == asset), ZERO) - maybe_sold)
        if needs_quote(intent, market):
            quote: Quote | None = await link.venue.quote(market.pair)
        elif for_preview:
            quote = await optional_quote(link.venue, market.pair)
        else:
            quote = None if intent.limit else await optional_quote(link.venue, market.pair, _ROUGH_QUOTE_MAX_AGE)
        traits, slippage = link.venue.traits, self._core.settings.slippage_percent
        given = Conditions(traits.title, market, slippage, traits.fee_reserve_percent, quote, free)
        try:
            return make_plan(intent, given)
        except Refusal as refusal:
            if not maybe_sold:
                raise
            doubt = f"An unknown sell of {exact(maybe_sold)} {market.pair.base} counts as filled: see /orders."
            raise Refusal(f"{refusal} {doubt}") from None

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

    async def _maybe_sold(self, link: Link, pair: Pair, intent: Intent) -> Decimal:
        """An unknown sell counts as filled, so that coins meant to stay are not sold. With "all", none are."""
        if intent.side is Side.BUY or intent.size == Size(HUNDRED, Measure.PERCENT):
            return ZERO

        async def in_doubt() -> Decimal:
            unknown = await self._core.db.read(gate.unknown_orders, link.account_id)
            return sum((o.quantity for o in unknown if o.side is Side.SELL and o.pair.base == pair.base), ZERO)

        if not await in_doubt():
            return ZERO
        # If it did fill, the balance already shows it, and it would be counted twice.
        await self._reconciler.look_for_unknown(link)
        return await in_doubt()
