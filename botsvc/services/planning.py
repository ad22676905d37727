"""Gathers what a plan needs from the exchange, and no more: each request before an order is slippage."""

import asyncio
from dataclasses import replace
from decimal import Decimal

from sqlalchemy import Connection

from botsvc.domain.amounts import HUNDRED, ZERO, exact
from botsvc.domain.errors import Refusal, listed
from botsvc.domain.intents import Intent, MarginMode, Measure, Size
from botsvc.domain.leveraged_plans import Standing, choose_terms, plan_entry
from botsvc.domain.markets import Market, Pair, Quote, Side
from botsvc.domain.plans import Conditions, Plan, make_plan, needs_quote, spent_asset
from botsvc.domain.positions import Exposure, PositionRef, Terms
from botsvc.domain.signals import Signal
from botsvc.domain.stakes import CHAT
from botsvc.domain.work import Amendment, ConfirmedOrder, Preview
from botsvc.exchanges.ports import Pegs, Traits, Venue
from botsvc.services import gate
from botsvc.services.core import Core
from botsvc.services.links import Link, balance_of
from botsvc.services.lookup import find_market, optional_quote
from botsvc.services.reconcile import Reconciler
from botsvc.services.rough_prices import RoughPrices
from botsvc.services.sightings import Sightings
from botsvc.storage import accounts, orders, stakes, tickets
from botsvc.tasks import Tasks


def check_terms(traits: Traits, terms: Terms) -> None:
    if terms.currency not in traits.margins:
        raise Refusal(f"{traits.title} takes margin in {listed(list(traits.margins))}, not in {terms.currency}.")
    if terms.mode not in traits.margins[terms.currency]:
        raise Refusal(f"{traits.title} offers no {terms.mode} margin in {terms.currency}.")


def _check_abilities(link: Link, intent: Intent) -> None:
    traits = link.venue.traits
    if intent.time_in_force and intent.time_in_force not in traits.times_in_force:
        raise Refusal(f"{traits.title}'s API has no {intent.time_in_force.words} orders in {link.kind.markets}.")
    if intent.peg is not None and not isinstance(link.session, Pegs):
        raise Refusal(f"{traits.title}'s API has no OTC orders.")
    if intent.trigger and not traits.stop_limit_orders:
        raise Refusal(f"{traits.title}'s API has no stop orders. For an exit, use sl or tp, which I hold myself.")
    if intent.trigger and not intent.limit and not traits.stop_market_orders:
        raise Refusal(f"On {traits.title}, that stop order needs a limit price too, after @.")


class Planner:
    def __init__(self, core: Core, reconciler: Reconciler, sightings: Sightings, rough: RoughPrices) -> None:
        self._core = core
        self._rough = rough
        self._reconciler = reconciler
        self._sightings = sightings
        self._fetching = Tasks()

    async def plan(
        self,
        link: Link,
        intent: Intent,
        *,
        for_preview: bool,
        owner: str | None = None,
        exposure: Exposure | None = None,
    ) -> Plan:
        """`owner` is who the spot coins belong to. Those bought from chat have one only when they have stops.

        `exposure` is for an alert, whose positions have just been read. It spares requests.
        """
        market = await find_market(link.venue, intent.market)
        _check_abilities(link, intent)
        if link.is_leveraged:
            return await self._plan_entry(link, intent, market.pair, exposure)
        maybe_sold = await self._maybe_sold(link, market.pair, intent)
        # The balance first, so that the price is the fresher of the two.
        free, held = None, ZERO
        if for_preview or maybe_sold or intent.size.measure.is_share:
            balance = await balance_of(link, spent_asset(market.pair, intent.side))
            free, held = max(ZERO, balance.free - maybe_sold), balance.held
        owner = owner or (CHAT if intent.exits else None)
        coins_before = await self._coins_before(link, market.pair, owner) if owner and intent.is_entry else None
        if needs_quote(intent, market, link.venue.traits.buys_by_value):
            quote: Quote | None = await link.venue.quote(market.pair)
        elif for_preview:
            quote = await optional_quote(link.venue, market.pair)
        else:
            quote = None if intent.limit else await self._rough_quote(link.venue, market.pair)
        traits, slippage = link.venue.traits, self._core.settings.slippage_percent
        reserve = traits.fee_reserve_percent
        given = Conditions(traits.title, market, slippage, reserve, quote, free, held, traits.buys_by_value)
        try:
            return replace(make_plan(intent, given), owner=owner, coins_before=coins_before)
        except Refusal as refusal:
            if not maybe_sold:
                raise
            doubt = f"An unknown sell of {exact(maybe_sold)} {market.pair.base} counts as filled: see /orders."
            raise Refusal(f"{refusal} {doubt}") from None

    def fetch_ahead(self, link: Link, pair: Pair, signal: Signal) -> None:
        """Asks for the book that a leveraged entry will need while its position is being read, and not after."""
        in_coins = signal.size is None or signal.size.measure is Measure.COINS
        is_plain = in_coins and not (signal.limit or signal.trigger or signal.levels or signal.trail)
        if signal.may_enter and not (is_plain and self._rough.quote(link.venue, pair)):
            self._fetching.spawn(optional_quote(link.venue, pair))

    async def _alerts_quote(self, venue: Venue, market: Market, intent: Intent) -> Quote:
        """A plain market order needs a price only to have its value checked."""
        in_coins = intent.size.unit in (None, market.pair.base)
        is_plain = in_coins and not (intent.limit or intent.trigger or needs_quote(intent, market, False))
        return (self._rough.quote(venue, market.pair) if is_plain else None) or await venue.quote(market.pair)

    async def _rough_quote(self, venue: Venue, pair: Pair) -> Quote | None:
        return self._rough.quote(venue, pair) or await optional_quote(venue, pair, self._rough.max_age)

    async def _plan_entry(self, link: Link, intent: Intent, pair: Pair, exposure: Exposure | None) -> Plan:
        traits, surveyed = link.venue.traits, exposure
        if traits.margins:
            default = (await self._core.db.read(accounts.get, link.account_id)).terms
            exposure = exposure or await self._sightings.read(link)
            held = [each for each in exposure.positions if each.ref.pair == pair]
        else:
            default, held = Terms(currency=pair.quote), []
            traits = replace(traits, margins={pair.quote: [MarginMode.ISOLATED]})
        terms, position = choose_terms(intent, default, held, traits.nets_positions)
        check_terms(traits, terms)
        market = await link.lender.rules(pair)
        # The exchange itself refuses what the wallet cannot cover. But by then a new leverage would have been set.
        if surveyed and surveyed.is_set_for(pair, terms) and not intent.size.measure.is_share:
            free, held_funds, quote = None, ZERO, await self._alerts_quote(link.venue, market, intent)
        else:
            wallet, quote = await asyncio.gather(balance_of(link, terms.currency), link.venue.quote(pair))
            free, held_funds = wallet.free, wallet.held
        rate = (position and position.rate) or await link.lender.rate(terms.currency)
        slippage = self._core.settings.slippage_percent
        given = Conditions(traits.title, market, slippage, traits.fee_reserve_percent, quote, held=held_funds)
        return plan_entry(intent, given, Standing(terms, position, free, rate))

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
            exchange_holds_stops=link.venue.traits.holds_stops,
        )

    async def _coins_before(self, link: Link, pair: Pair, owner: str) -> Decimal | None:
        """Where the fee comes out of the coins unreported, only the balance can show what an owner received."""
        if not link.venue.traits.fee_in_coins:
            return None
        stake = await self._core.db.read(stakes.get, link.account_id, PositionRef(pair, Side.BUY, owner))
        if stake is not None:
            return stake.coins_before
        return (await balance_of(link, pair.base)).total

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
