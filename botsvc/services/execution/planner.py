"""Turns an order intent into a plan, using balances, positions and prices from the exchange.

It fetches only what the plan needs, because each request before an order adds slippage.
"""

import asyncio
from dataclasses import replace
from decimal import Decimal

from sqlalchemy import Connection

from botsvc.common.tasks import Tasks
from botsvc.domain.amounts import HUNDRED, ZERO, exact, round_down, round_up
from botsvc.domain.errors import Refusal, listed
from botsvc.domain.intents import ExitType, MarginMode, OrderIntent, Size, SizeUnit
from botsvc.domain.jobs import ModifyOrder, OrderPreview, SubmitOrder
from botsvc.domain.leveraged_plans import MarginState, choose_margin_settings, plan_entry
from botsvc.domain.markets import Market, Pair, Quote, Side
from botsvc.domain.plans import OrderPlan, PlanInputs, make_plan, needs_quote, spent_asset
from botsvc.domain.positions import AccountPositions, MarginSettings, PositionRef
from botsvc.domain.signals import Signal
from botsvc.domain.trades import CHAT
from botsvc.exchanges.ports import Capabilities, SupportsPeggedOrders, Venue
from botsvc.services.base.connections import AccountConnection, balance_of
from botsvc.services.base.context import ServiceContext
from botsvc.services.execution.entry_checks import checked_plan
from botsvc.services.market_data.last_prices import LastPriceCache
from botsvc.services.market_data.lookup import find_market, market_rules_for, optional_quote
from botsvc.services.reconciliation.coins import CoinCounter
from botsvc.services.reconciliation.orders import OrderReconciler
from botsvc.services.risk import trading_state
from botsvc.services.tracking.position_tracker import PositionTracker
from botsvc.storage.repositories import accounts, confirmations, emulated_stops, orders, trades


def check_margin_settings(capabilities: Capabilities, terms: MarginSettings) -> None:
    """Raise a Refusal if the venue does not offer this margin currency and mode."""
    if terms.currency not in capabilities.margins:
        raise Refusal(
            f"{capabilities.title} takes margin in {listed(list(capabilities.margins))}, not in {terms.currency}."
        )
    if terms.mode not in capabilities.margins[terms.currency]:
        raise Refusal(f"{capabilities.title} offers no {terms.mode} margin in {terms.currency}.")


def _check_capabilities(account_conn: AccountConnection, intent: OrderIntent) -> None:
    """Raise a Refusal if the venue does not offer the order's type or time in force."""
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
    """Plans spot and leveraged orders, and stores their previews."""

    def __init__(
        self,
        context: ServiceContext,
        reconciler: OrderReconciler,
        position_tracker: PositionTracker,
        last_prices: LastPriceCache,
        coin_counter: CoinCounter,
    ) -> None:
        self._coin_counter = coin_counter
        self._context = context
        self._last_prices = last_prices
        self._reconciler = reconciler
        self._position_tracker = position_tracker
        self._prefetches = Tasks()

    async def plan(
        self,
        account_conn: AccountConnection,
        intent: OrderIntent,
        *,
        for_preview: bool,
        owner: str | None = None,
        exposure: AccountPositions | None = None,
    ) -> OrderPlan:
        """Return the exact order that carries out the intent, or raise a Refusal.

        `owner` is the hook that the order is for, if any. Spot coins from the chat have one only if they have stops.
        `exposure` is for an alert, whose positions have just been read, and saves requests.
        """
        market = await find_market(account_conn.venue, intent.market)
        _check_capabilities(account_conn, intent)
        if account_conn.is_leveraged:
            plan = await self._plan_leveraged(account_conn, intent, market.pair, exposure)
            return await self._keeping_earlier_risk(account_conn, intent, plan, owner or CHAT)
        maybe_sold = await self._unknown_sell_quantity(account_conn, market.pair, intent)
        # Read the balance first, so that the price is the fresher of the two.
        free, locked = None, ZERO
        if for_preview or maybe_sold or intent.size.measure.is_share:
            balance = await balance_of(account_conn, spent_asset(market.pair, intent.side))
            free, locked = max(ZERO, balance.free - maybe_sold), balance.held
        owner = owner or (CHAT if intent.exits else None)
        if owner and intent.is_entry:
            await self._count_before_buy(account_conn, PositionRef(market.pair, Side.BUY, owner))
        if needs_quote(intent, market, account_conn.venue.traits.buys_by_value):
            quote: Quote | None = await account_conn.venue.quote(market.pair)
        elif for_preview:
            quote = await optional_quote(account_conn.venue, market.pair)
        else:
            quote = None if intent.limit else await self._approximate_quote(account_conn.venue, market.pair)
        capabilities, slippage = account_conn.venue.traits, self._context.settings.slippage_percent
        reserve = capabilities.fee_reserve_percent
        inputs = PlanInputs(
            capabilities.title, market, slippage, reserve, quote, free, locked, capabilities.buys_by_value
        )
        try:
            plan = replace(make_plan(intent, inputs), owner=owner)
            plan = await self._keeping_earlier_risk(account_conn, intent, plan, owner)
            return await checked_plan(self._context, account_conn, plan, inputs)
        except Refusal as refusal:
            if not maybe_sold:
                raise
            note = f"An unknown sell of {exact(maybe_sold)} {market.pair.base} counts as filled: see /orders."
            raise Refusal(f"{refusal} {note}") from None

    def prefetch_quote(self, account_conn: AccountConnection, pair: Pair, signal: Signal) -> None:
        """Start fetching the quote that a leveraged entry will need, so that it arrives while the position is read."""
        in_coins = signal.size is None or signal.size.measure is SizeUnit.COINS
        is_plain = in_coins and not (signal.limit or signal.trigger or signal.levels or signal.trail)
        if signal.may_enter and not (is_plain and self._last_prices.quote(account_conn.venue, pair)):
            self._prefetches.spawn(optional_quote(account_conn.venue, pair))

    async def _quote_for_alert(self, venue: Venue, market: Market, intent: OrderIntent) -> Quote:
        """Return a quote for an alert's order.

        A plain market order needs a price only to have its value checked, so a cached last price will do.
        """
        in_coins = intent.size.unit in (None, market.pair.base)
        is_plain = in_coins and not (intent.limit or intent.trigger or needs_quote(intent, market, False))
        return (self._last_prices.quote(venue, market.pair) if is_plain else None) or await venue.quote(market.pair)

    async def _approximate_quote(self, venue: Venue, pair: Pair) -> Quote | None:
        return self._last_prices.quote(venue, pair) or await optional_quote(venue, pair, self._last_prices.max_age)

    async def _plan_leveraged(
        self, account_conn: AccountConnection, intent: OrderIntent, pair: Pair, exposure: AccountPositions | None
    ) -> OrderPlan:
        capabilities, alert_exposure = account_conn.venue.traits, exposure
        if capabilities.margins:
            default = (await self._context.db.read(accounts.get, account_conn.account_id)).terms
            exposure = exposure or await self._position_tracker.read(account_conn)
            positions = [each for each in exposure.positions if each.ref.pair == pair]
        else:
            default, positions = MarginSettings(currency=pair.quote), []
            capabilities = replace(capabilities, margins={pair.quote: [MarginMode.ISOLATED]})
        terms, position = choose_margin_settings(intent, default, positions, capabilities.nets_positions)
        check_margin_settings(capabilities, terms)
        market = await account_conn.leveraged_venue.rules(pair)
        # The exchange itself refuses an order that the wallet cannot cover, but only after a new leverage has been set.
        # So an alert skips reading the wallet only if the margin settings stay as they are.
        if alert_exposure and alert_exposure.is_set_for(pair, terms) and not intent.size.measure.is_share:
            free, locked, quote = None, ZERO, await self._quote_for_alert(account_conn.venue, market, intent)
        else:
            wallet, quote = await asyncio.gather(
                balance_of(account_conn, terms.currency), account_conn.venue.quote(pair)
            )
            free, locked = wallet.free, wallet.held
        rate = (position and position.rate) or await account_conn.leveraged_venue.rate(terms.currency)
        slippage = self._context.settings.slippage_percent
        inputs = PlanInputs(capabilities.title, market, slippage, capabilities.fee_reserve_percent, quote, held=locked)
        plan = plan_entry(intent, inputs, MarginState(terms, position, free, rate))
        return await checked_plan(self._context, account_conn, plan, inputs)

    def create_preview(
        self,
        connection: Connection,
        account_conn: AccountConnection,
        payload: SubmitOrder | ModifyOrder,
        market_price: Decimal | None,
    ) -> OrderPreview:
        """Store a confirmation for an order or an amendment, and return its preview."""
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

    async def _count_before_buy(self, account_conn: AccountConnection, ref: PositionRef) -> None:
        """Count the account's coins before a trade's first buy, where only the balance will show that buy's fee."""
        db = self._context.db
        if account_conn.venue.traits.fee_in_coins and not await db.read(
            trades.in_position, account_conn.account_id, ref
        ):
            await self._coin_counter.count(account_conn, is_caught_up=False)

    async def _keeping_earlier_risk(
        self, account_conn: AccountConnection, intent: OrderIntent, plan: OrderPlan, owner: str | None
    ) -> OrderPlan:
        """Return an entry that is sized by risk with a stop at which the whole trade risks what its entries said.

        A trade has one stop-loss. The new entry's own, if it is wider, would add to the risk of the earlier ones.
        """
        new_stop, position = plan.bracket.get(ExitType.STOP_LOSS), plan.financing and plan.financing.position
        if intent.size.measure is not SizeUnit.RISK or new_stop is None:
            return plan
        db = self._context.db
        for trade in await db.read(trades.open_on, account_conn.account_id, account_conn.kind):
            if (trade.pair, trade.side, trade.owner) != (plan.pair, plan.side, owner) or not trade.tag:
                continue
            stops = {stop.exit: stop.price for stop in await db.read(emulated_stops.of_trade, trade)}
            old_stop = ((position.bracket if position else {}) | stops).get(ExitType.STOP_LOSS)
            if old_stop and plan.side.sign * (old_stop - new_stop) > 0:
                mean = (trade.quantity * old_stop + plan.quantity * new_stop) / (trade.quantity + plan.quantity)
                step = (await market_rules_for(account_conn, plan.pair)).price_step
                stop = (round_up if plan.side is Side.BUY else round_down)(mean, step)
                return replace(plan, bracket=plan.bracket | {ExitType.STOP_LOSS: stop})
        return plan

    async def _unknown_sell_quantity(self, account_conn: AccountConnection, pair: Pair, intent: OrderIntent) -> Decimal:
        """Return how many of the coins a sell must leave alone because of sells of unknown outcome.

        Those count as filled, so that coins that are meant to stay are not sold. In a sell of 100%, none are meant to
        stay.
        """
        if intent.side is Side.BUY or intent.size == Size(HUNDRED, SizeUnit.PERCENT):
            return ZERO

        async def total_unknown() -> Decimal:
            unknown = await self._context.db.read(trading_state.unknown_orders, account_conn.account_id)
            return sum((o.quantity for o in unknown if o.side is Side.SELL and o.pair.base == pair.base), ZERO)

        if not await total_unknown():
            return ZERO
        # Try to resolve them first: a sell that did fill already shows in the balance, and would count twice.
        await self._reconciler.resolve_unknown_orders(account_conn)
        return await total_unknown()
