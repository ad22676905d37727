"""Gathers what a plan needs from the exchange, and no more: each request before an order is slippage."""

import asyncio
from dataclasses import replace
from decimal import Decimal

from sqlalchemy import Connection

from botsvc.common.tasks import Tasks
from botsvc.domain.amounts import HUNDRED, ZERO, exact
from botsvc.domain.errors import Refusal, listed
from botsvc.domain.intents import MarginMode, OrderIntent, Size, SizeUnit
from botsvc.domain.jobs import ModifyOrder, OrderPreview, SubmitOrder
from botsvc.domain.leveraged_plans import MarginState, choose_margin_settings, plan_entry
from botsvc.domain.markets import Market, Pair, Quote, Side
from botsvc.domain.plans import OrderPlan, PlanInputs, make_plan, needs_quote, spent_asset
from botsvc.domain.positions import AccountPositions, MarginSettings, PositionRef
from botsvc.domain.signals import Signal
from botsvc.domain.spot_holdings import CHAT
from botsvc.exchanges.ports import Capabilities, SupportsPeggedOrders, Venue
from botsvc.services.base.connections import AccountConnection, balance_of
from botsvc.services.base.context import ServiceContext
from botsvc.services.market_data.last_prices import LastPriceCache
from botsvc.services.market_data.lookup import find_market, optional_quote
from botsvc.services.reconciliation.orders import OrderReconciler
from botsvc.services.risk import trading_state
from botsvc.services.tracking.position_tracker import PositionTracker
from botsvc.storage.repositories import accounts, confirmations, orders, spot_holdings


def check_margin_settings(capabilities: Capabilities, terms: MarginSettings) -> None:
    if terms.currency not in capabilities.margins:
        raise Refusal(
            f"{capabilities.title} takes margin in {listed(list(capabilities.margins))}, not in {terms.currency}."
        )
    if terms.mode not in capabilities.margins[terms.currency]:
        raise Refusal(f"{capabilities.title} offers no {terms.mode} margin in {terms.currency}.")


def _check_abilities(account_conn: AccountConnection, intent: OrderIntent) -> None:
    capabilities = account_conn.venue.traits
    if intent.time_in_force and intent.time_in_force not in capabilities.times_in_force:
        raise Refusal(
            f"{capabilities.title}'s API has no {intent.time_in_force.words} orders in {account_conn.kind.markets}."
        )
    if intent.peg is not None and not isinstance(account_conn.session, SupportsPeggedOrders):
        raise Refusal(f"{capabilities.title}'s API has no OTC orders.")
    if intent.trigger and not capabilities.stop_limit_orders:
        raise Refusal(f"{capabilities.title}'s API has no stop orders. For an exit, use sl or tp, which I hold myself.")
    if intent.trigger and not intent.limit and not capabilities.stop_market_orders:
        raise Refusal(f"On {capabilities.title}, that stop order needs a limit price too, after @.")


class OrderPlanner:
    def __init__(
        self,
        context: ServiceContext,
        reconciler: OrderReconciler,
        position_tracker: PositionTracker,
        last_prices: LastPriceCache,
    ) -> None:
        self._context = context
        self._last_prices = last_prices
        self._reconciler = reconciler
        self._position_tracker = position_tracker
        self._fetching = Tasks()

    async def plan(
        self,
        account_conn: AccountConnection,
        intent: OrderIntent,
        *,
        for_preview: bool,
        owner: str | None = None,
        exposure: AccountPositions | None = None,
    ) -> OrderPlan:
        """`owner` is who the spot coins belong to. Those bought from chat have one only when they have stops.

        `exposure` is for an alert, whose positions have just been read. It spares requests.
        """
        market = await find_market(account_conn.venue, intent.market)
        _check_abilities(account_conn, intent)
        if account_conn.is_leveraged:
            return await self._plan_entry(account_conn, intent, market.pair, exposure)
        maybe_sold = await self._maybe_sold(account_conn, market.pair, intent)
        # The balance first, so that the price is the fresher of the two.
        free, held = None, ZERO
        if for_preview or maybe_sold or intent.size.measure.is_share:
            balance = await balance_of(account_conn, spent_asset(market.pair, intent.side))
            free, held = max(ZERO, balance.free - maybe_sold), balance.held
        owner = owner or (CHAT if intent.exits else None)
        coins_before = await self._coins_before(account_conn, market.pair, owner) if owner and intent.is_entry else None
        if needs_quote(intent, market, account_conn.venue.traits.buys_by_value):
            quote: Quote | None = await account_conn.venue.quote(market.pair)
        elif for_preview:
            quote = await optional_quote(account_conn.venue, market.pair)
        else:
            quote = None if intent.limit else await self._rough_quote(account_conn.venue, market.pair)
        capabilities, slippage = account_conn.venue.traits, self._context.settings.slippage_percent
        reserve = capabilities.fee_reserve_percent
        given = PlanInputs(capabilities.title, market, slippage, reserve, quote, free, held, capabilities.buys_by_value)
        try:
            return replace(make_plan(intent, given), owner=owner, coins_before=coins_before)
        except Refusal as refusal:
            if not maybe_sold:
                raise
            doubt = f"An unknown sell of {exact(maybe_sold)} {market.pair.base} counts as filled: see /orders."
            raise Refusal(f"{refusal} {doubt}") from None

    def prefetch_quote(self, account_conn: AccountConnection, pair: Pair, signal: Signal) -> None:
        """Asks for the book that a leveraged entry will need while its position is being read, and not after."""
        in_coins = signal.size is None or signal.size.measure is SizeUnit.COINS
        is_plain = in_coins and not (signal.limit or signal.trigger or signal.levels or signal.trail)
        if signal.may_enter and not (is_plain and self._last_prices.quote(account_conn.venue, pair)):
            self._fetching.spawn(optional_quote(account_conn.venue, pair))

    async def _alerts_quote(self, venue: Venue, market: Market, intent: OrderIntent) -> Quote:
        """A plain market order needs a price only to have its value checked."""
        in_coins = intent.size.unit in (None, market.pair.base)
        is_plain = in_coins and not (intent.limit or intent.trigger or needs_quote(intent, market, False))
        return (self._last_prices.quote(venue, market.pair) if is_plain else None) or await venue.quote(market.pair)

    async def _rough_quote(self, venue: Venue, pair: Pair) -> Quote | None:
        return self._last_prices.quote(venue, pair) or await optional_quote(venue, pair, self._last_prices.max_age)

    async def _plan_entry(
        self, account_conn: AccountConnection, intent: OrderIntent, pair: Pair, exposure: AccountPositions | None
    ) -> OrderPlan:
        capabilities, surveyed = account_conn.venue.traits, exposure
        if capabilities.margins:
            default = (await self._context.db.read(accounts.get, account_conn.account_id)).terms
            exposure = exposure or await self._position_tracker.read(account_conn)
            held = [each for each in exposure.positions if each.ref.pair == pair]
        else:
            default, held = MarginSettings(currency=pair.quote), []
            capabilities = replace(capabilities, margins={pair.quote: [MarginMode.ISOLATED]})
        terms, position = choose_margin_settings(intent, default, held, capabilities.nets_positions)
        check_margin_settings(capabilities, terms)
        market = await account_conn.leveraged_venue.rules(pair)
        # The exchange itself refuses what the wallet cannot cover. But by then a new leverage would have been set.
        if surveyed and surveyed.is_set_for(pair, terms) and not intent.size.measure.is_share:
            free, held_funds, quote = None, ZERO, await self._alerts_quote(account_conn.venue, market, intent)
        else:
            wallet, quote = await asyncio.gather(
                balance_of(account_conn, terms.currency), account_conn.venue.quote(pair)
            )
            free, held_funds = wallet.free, wallet.held
        rate = (position and position.rate) or await account_conn.leveraged_venue.rate(terms.currency)
        slippage = self._context.settings.slippage_percent
        given = PlanInputs(
            capabilities.title, market, slippage, capabilities.fee_reserve_percent, quote, held=held_funds
        )
        return plan_entry(intent, given, MarginState(terms, position, free, rate))

    def create_preview(
        self,
        connection: Connection,
        account_conn: AccountConnection,
        payload: SubmitOrder | ModifyOrder,
        market_price: Decimal | None,
    ) -> OrderPreview:
        pair = payload.plan.pair if isinstance(payload, SubmitOrder) else payload.order.pair
        return OrderPreview(
            ticket_id=confirmations.add(
                connection, account_conn.user_id, account_conn.account_id, payload, self._context.clock()
            ),
            account=account_conn.label,
            payload=payload,
            market_price=market_price,
            fee_percent=orders.latest_fee_percent(connection, account_conn.account_id, pair),
            unknown_order_ids=tuple(
                o.id for o in trading_state.unknown_orders(connection, account_conn.account_id) if o.pair == pair
            ),
            exchange_holds_stops=account_conn.venue.traits.holds_stops,
        )

    async def _coins_before(self, account_conn: AccountConnection, pair: Pair, owner: str) -> Decimal | None:
        """Where the fee comes out of the coins unreported, only the balance can show what an owner received."""
        if not account_conn.venue.traits.fee_in_coins:
            return None
        holding = await self._context.db.read(
            spot_holdings.get, account_conn.account_id, PositionRef(pair, Side.BUY, owner)
        )
        if holding is not None:
            return holding.coins_before
        return (await balance_of(account_conn, pair.base)).total

    async def _maybe_sold(self, account_conn: AccountConnection, pair: Pair, intent: OrderIntent) -> Decimal:
        """An unknown sell counts as filled, so that coins meant to stay are not sold. With "all", none are."""
        if intent.side is Side.BUY or intent.size == Size(HUNDRED, SizeUnit.PERCENT):
            return ZERO

        async def in_doubt() -> Decimal:
            unknown = await self._context.db.read(trading_state.unknown_orders, account_conn.account_id)
            return sum((o.quantity for o in unknown if o.side is Side.SELL and o.pair.base == pair.base), ZERO)

        if not await in_doubt():
            return ZERO
        # If it did fill, the balance already shows it, and it would be counted twice.
        await self._reconciler.resolve_unknown_orders(account_conn)
        return await in_doubt()
