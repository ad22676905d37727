"""Closes a leveraged position, or sells a spot holding. Each close is sized from a fresh read of the account."""

from dataclasses import replace
from decimal import Decimal
from functools import partial

from botsvc.domain.amounts import HUNDRED, ZERO, exact, round_down
from botsvc.domain.errors import Refusal
from botsvc.domain.intents import OrderIntent, Size, SizeUnit
from botsvc.domain.jobs import ClosePosition, Job
from botsvc.domain.leveraged_plans import closing_limit, closing_quantity, closing_slippage, plan_close
from botsvc.domain.markets import Market, MarketName, Quote, Side
from botsvc.domain.orders import LIVE, Order, OrderPurpose
from botsvc.domain.plans import OrderPlan, PlanInputs, limit_price, make_plan
from botsvc.domain.positions import Position
from botsvc.domain.preferences import RescueMode
from botsvc.exchanges.errors import ExchangeError
from botsvc.services.base.connections import AccountConnection, balance_of
from botsvc.services.base.context import ServiceContext
from botsvc.services.execution.retries import JobRetries
from botsvc.services.execution.submitter import OrderSubmitter
from botsvc.services.market_data.lookup import optional_quote
from botsvc.services.market_data.mark_prices import MarkFeeds
from botsvc.services.reconciliation.orders import OrderReconciler
from botsvc.services.risk import trading_state
from botsvc.services.risk.rescues import check_rescue_needed
from botsvc.services.tracking.position_tracker import PositionTracker
from botsvc.storage.repositories import jobs, spot_holdings


class ClosePositionExecutor:
    """Runs `ClosePosition` jobs."""

    def __init__(
        self,
        context: ServiceContext,
        submitter: OrderSubmitter,
        retries: JobRetries,
        position_tracker: PositionTracker,
        feeds: MarkFeeds,
        reconciler: OrderReconciler,
    ) -> None:
        self._context = context
        self._db = context.db
        self._submitter = submitter
        self._retries = retries
        self._position_tracker = position_tracker
        self._feeds = feeds
        self._reconciler = reconciler

    async def close(self, account_conn: AccountConnection, job: Job, payload: ClosePosition) -> None:
        """Plan and send the close.

        If the position is already gone, a stop or a retry ends silently, and any other close is refused.
        """
        await self._db.read(trading_state.check_account, account_conn.account_id, False)
        plan = await self._retries.retry(
            job, partial(self._plan_leveraged if account_conn.is_leveraged else self._plan_sale, account_conn, payload)
        )
        if plan is not None:
            await self._submitter.send(account_conn, job, [plan], payload.source, payload.attempt)
        elif payload.attempt or payload.role is not OrderPurpose.CLOSE:
            await self._db.write(jobs.finish, job.id, jobs.JobOutcome.DONE)
        else:
            raise Refusal("There is nothing to close. The position is no longer open.")

    async def _plan_leveraged(self, account_conn: AccountConnection, payload: ClosePosition) -> OrderPlan | None:
        """Plan the close, or return None if the position is gone. Resting exits in its way are cancelled."""
        # A full close can only shrink the position, so it does not wait for earlier closes.
        pending = (
            ZERO
            if payload.percent >= HUNDRED and not payload.limit
            else await self._pending_exit_quantity(account_conn, payload)
        )
        exposure = await self._position_tracker.read(account_conn)
        position = exposure.find(payload.position)
        if position is None:
            return None
        if payload.is_automatic and payload.role is OrderPurpose.CLOSE and not payload.attempt:
            await check_rescue_needed(self._context, self._feeds, account_conn, exposure, position, RescueMode.REDUCE)
        pair, side = position.ref.pair, position.ref.side.opposite
        if payload.at_most is None and payload.percent < HUNDRED:
            left = replace(position, quantity=_unclaimed(position.quantity, pending))
            quantity = closing_quantity(left, payload.percent, await account_conn.leveraged_venue.rules(pair))
        else:
            quantity = min(_unclaimed(position.quantity, pending), payload.at_most or position.quantity)
        if payload.limit:
            return plan_close(
                position,
                quantity,
                payload.role,
                limit_price(payload.limit, side, await account_conn.leveraged_venue.rules(pair)),
                rests=True,
            )
        if quantity > position.quantity - position.reserved:
            await self._reconciler.cancel_resting_exits(account_conn, pair, side)
        at_market = quantity == position.quantity and account_conn.venue.traits.closes_whole_at_market
        return plan_close(
            position,
            quantity,
            payload.role,
            None if at_market else await self._crossing_price(account_conn, position, payload),
        )

    async def _crossing_price(
        self, account_conn: AccountConnection, position: Position, payload: ClosePosition
    ) -> Decimal:
        market = await account_conn.leveraged_venue.rules(position.ref.pair)
        return closing_limit(
            position, self._plan_inputs(account_conn, market, payload, await self._quote(account_conn, market))
        )

    async def _plan_sale(self, account_conn: AccountConnection, payload: ClosePosition) -> OrderPlan | None:
        """Plan the sale of a spot holding, or return None if it is gone. Resting orders in its way are cancelled.

        Spot has no reduce-only orders, so every pending sell counts against the holding, even one of unknown outcome.
        """
        pair, closes_all = payload.position.pair, payload.percent >= HUNDRED and payload.at_most is None
        # A sale at market is more urgent than the owner's resting sells, which lock the same coins.
        resting = [order for order in await self._orders_for(account_conn, payload) if not order.is_due]
        await self._reconciler.cancel_now(
            account_conn, [order for order in resting if closes_all or not (order.is_entry or payload.limit)]
        )
        pending = await self._pending_exit_quantity(account_conn, payload)
        holding = await self._db.read(spot_holdings.get, account_conn.account_id, payload.position)
        if holding is None:
            return None
        market, coins = (await account_conn.venue.markets()).of(pair), await balance_of(account_conn, pair.base)
        net = round_down(holding.net(coins.total), market.quantity_step)
        if not net:
            await self._db.write(spot_holdings.remove, account_conn.account_id, holding.ref)
            raise Refusal(f"The account no longer holds that {pair.base}, so there is nothing to sell.")
        quantity = min(_unclaimed(net, pending), payload.at_most or net * payload.percent / HUNDRED)
        if coins.free < quantity:
            await self._reconciler.cancel_resting_exits(account_conn, pair, Side.SELL)
            coins = await balance_of(account_conn, pair.base)
        if not coins.free:
            raise Refusal(f"The {exact(quantity)} {pair.base} is held by other orders that could not be cancelled.")
        intent = OrderIntent(
            Side.SELL, MarketName.of(pair), Size(min(quantity, coins.free), SizeUnit.COINS), payload.limit
        )
        quote = (
            await optional_quote(account_conn.venue, pair) if payload.limit else await self._quote(account_conn, market)
        )
        plan = make_plan(intent, self._plan_inputs(account_conn, market, payload, quote))
        return replace(plan, role=payload.role, closes=holding.as_position(net))

    async def _pending_exit_quantity(self, account_conn: AccountConnection, payload: ClosePosition) -> Decimal:
        """Return the quantity that earlier exits may still close. One of unknown outcome counts as filled."""
        if any(order.is_due and not order.is_entry for order in await self._orders_for(account_conn, payload)):
            await self._reconciler.resolve_unknown_orders(account_conn)
        exits = [order for order in await self._orders_for(account_conn, payload) if not order.is_entry]
        # A resting exit on a leveraged position can only reduce it, so it does not block a close at market.
        counted = [order for order in exits if order.is_due or payload.limit or not account_conn.is_leveraged]
        return sum((order.remaining for order in counted), ZERO)

    async def _orders_for(self, account_conn: AccountConnection, payload: ClosePosition) -> list[Order]:
        return [
            order
            for order in await self._reconciler.tracked_orders(account_conn, LIVE)
            if order.position == payload.position
        ]

    async def _quote(self, account_conn: AccountConnection, market: Market) -> Quote:
        """Return a fresh quote, or the mark price if the order book cannot be read."""
        try:
            return await account_conn.venue.quote(market.pair, 0)
        except ExchangeError:
            mark = (await self._feeds.of(account_conn.venue).fresh([market.pair])).get(market.pair)
            if mark is None:
                raise
            return Quote(mark, mark)

    def _plan_inputs(
        self, account_conn: AccountConnection, market: Market, payload: ClosePosition, quote: Quote | None
    ) -> PlanInputs:
        slippage = closing_slippage(self._context.settings.slippage_percent, payload.attempt)
        return PlanInputs(account_conn.label.exchange_title, market, slippage, quote=quote)


def _unclaimed(quantity: Decimal, pending: Decimal) -> Decimal:
    """Return what pending exits leave of the quantity, or raise a Refusal if they leave nothing."""
    if quantity <= pending:
        raise Refusal("There is nothing to close. An earlier close of it is still under way.")
    return quantity - pending
