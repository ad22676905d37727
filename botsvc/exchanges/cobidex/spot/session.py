"""Spot trading on Cobidex with one API key."""

from collections import defaultdict
from collections.abc import Awaitable, Callable, Collection, Sequence
from datetime import datetime, timezone
from decimal import Decimal

import structlog

from botsvc.common.clock import from_millis, to_millis
from botsvc.common.throttle import Priority
from botsvc.common.timings import Timings
from botsvc.domain.amounts import ZERO
from botsvc.domain.funds import Movement
from botsvc.domain.markets import Balance, Pair, Side
from botsvc.domain.orders import OrderReport, OrderStatus
from botsvc.domain.plans import OrderPlan
from botsvc.exchanges import wire
from botsvc.exchanges.cobidex.rest import TITLE
from botsvc.exchanges.cobidex.spot import deposits, parse
from botsvc.exchanges.cobidex.spot.cursor import PollCursor, balance_totals
from botsvc.exchanges.cobidex.spot.order_cache import OrderCache
from botsvc.exchanges.cobidex.spot.order_reader import OPEN_ORDERS, RECENT_ORDERS, OrderReader
from botsvc.exchanges.cobidex.spot.rest import SpotRest, Value
from botsvc.exchanges.cobidex.spot.venue import SpotVenue
from botsvc.exchanges.errors import NoAnswer, NotSent, Rejected, unsupported
from botsvc.exchanges.ports import Activity, OpenOrders, OrderRef
from botsvc.exchanges.search import OpenOrderSearch
from botsvc.exchanges.server_clock import ServerClock

log = structlog.get_logger()

# After a long outage, each order that has left the lists costs a request. After this many in one market, a poll returns
# what it has so that it can be stored.
_MAX_SINGLE_READS = 10
# How long polls keep retrying a trade that its order does not show yet.
_MAX_ORDER_LAG_MILLIS = 600_000


class SpotSession:
    """The spot `Session` for one Cobidex key.

    There is no stream and no client id, so a repeated POST places a second order.
    """

    def __init__(
        self,
        rest: SpotRest,
        venue: SpotVenue,
        server_clock: ServerClock,
        fetch_timezone: Callable[[], Awaitable[timezone | None]],
        timings: Timings,
    ) -> None:
        self._rest = rest
        self._venue = venue
        self._server_clock = server_clock
        self._fetch_timezone = fetch_timezone
        self._cache = OrderCache(timings.polling_idle_seconds)
        self._search = OpenOrderSearch(self._open_orders_in)
        # When the account was connected, by our clock. None until this session's first poll.
        self._connected_at: datetime | None = None

    async def balances(self) -> list[Balance]:
        return await self._balances(Priority.LOOKUP)

    async def place(self, plan: OrderPlan, client_id: str, max_wait: float) -> OrderReport:
        if plan.trigger or plan.time_in_force or plan.peg is not None:
            raise unsupported(TITLE, "place a spot order other than a plain limit or market order")
        by_value = plan.price is None and plan.side is Side.BUY
        # Cobidex reads a market buy's volume as the amount to spend, so it must never be sent a number of coins.
        volume = plan.spend if by_value else plan.quantity
        if volume is None:
            raise Rejected(f"A market buy on {TITLE} must name the {plan.pair.quote} to spend. Give a limit price.")
        try:
            name = await self._venue.name_of(plan.pair)
        except NoAnswer as error:
            raise NotSent(str(error)) from None
        fields: dict[str, Value] = {"symbol": name, "side": plan.side.upper(), "volume": volume}
        fields |= {"type": parse.MARKET_TYPE} if plan.price is None else {"type": parse.LIMIT_TYPE, "price": plan.price}
        data = await self._rest.post("create_order", fields, Priority.ORDER, max_wait)
        with wire.parsing_reply(TITLE):
            order_id = wire.identifier(data["order_id"])
        quantity, spend = (ZERO, volume) if by_value else (volume, None)
        return OrderReport(
            order_id, plan.pair, plan.side, plan.style, OrderStatus.OPEN, quantity, plan.price, ZERO, spend=spend
        )

    async def cancel(self, order: OrderRef) -> None:
        if order.exchange_id is None:
            raise unsupported(TITLE, "cancel an order whose id is not known")
        fields = {"symbol": await self._venue.name_of(order.pair), "order_id": order.exchange_id}
        await self._rest.post("cancel_order", fields, Priority.ORDER)
        self._cache.record_cancel(order.exchange_id)

    async def amend(self, order: OrderRef, price: Decimal, quantity: Decimal) -> None:
        raise unsupported(TITLE, "amend an order")

    async def read_orders(self, orders: Sequence[OrderRef]) -> list[OrderReport]:
        """Return reports of these orders.

        For an order with no exchange id, return every order that it could be, for the order tracker to match.
        """
        listed = (await self._venue.catalogue()).names
        found: dict[str, OrderReport] = {}
        with wire.parsing_reply(TITLE):
            for pair in dict.fromkeys(order.pair for order in orders if order.pair in listed):
                reader, in_market = await self._new_reader(pair), [order for order in orders if order.pair == pair]
                ids = [order.exchange_id for order in in_market if order.exchange_id]
                if sides := {order.side for order in in_market if order.exchange_id is None}:
                    ids += await self._candidates(reader, sides)
                for order_id in ids:
                    if report := await reader.order(order_id, (OPEN_ORDERS, RECENT_ORDERS)):
                        found[order_id] = report
        return list(found.values())

    async def open_orders(self, pairs: Collection[Pair]) -> OpenOrders:
        listed = (await self._venue.catalogue()).names
        return await self._search.run(await self._balances(Priority.POLL), listed.keys(), pairs)

    async def activity(self, cursor: str | None) -> Activity:
        """Return the orders that have new trades, searching the markets whose balances changed."""
        pairs = (await self._venue.catalogue()).pairs
        await self._server_clock.learn()
        now = to_millis(self._server_clock.now())
        state = PollCursor.from_json(cursor) if cursor else PollCursor(linked=now)
        self._connected_at = self._server_clock.to_ours(from_millis(state.linked))
        balances = await self._balances(Priority.POLL)
        if not cursor:
            state.totals = balance_totals(balances, pairs)
        reports = []
        with wire.parsing_reply(TITLE):
            for name in state.choose_markets(balances, pairs, now):
                reports += await self._traded_orders(await self._new_reader(pairs[name]), name, state, now)
        return Activity(reports, str(state))

    async def deposits_of(self, user: str) -> list[Movement]:
        with wire.parsing_reply(TITLE):
            rows = await deposits.fetch_rows(self._rest, user)
            return deposits.movements(rows, await self._fetch_timezone() if rows else None)

    async def close(self) -> None:
        await self._rest.close()

    async def _balances(self, priority: Priority) -> list[Balance]:
        with wire.parsing_reply(TITLE):
            return parse.balances(await self._rest.get("user/account", priority))

    async def _new_reader(self, pair: Pair) -> OrderReader:
        return OrderReader(self._rest, await self._venue.name_of(pair), pair, self._server_clock, self._cache)

    async def _open_orders_in(self, pair: Pair) -> list[OrderReport]:
        reader = await self._new_reader(pair)
        with wire.parsing_reply(TITLE):
            return [await reader.with_fees(report) for report in (await reader.list_orders(OPEN_ORDERS)).values()]

    async def _candidates(self, reader: OrderReader, sides: Collection[Side]) -> list[str]:
        """Return the ids of the open and recent orders on these sides, oldest first.

        An order that has ended is left out if it was created before the account was connected.
        """
        reports, since = list((await reader.list_orders(OPEN_ORDERS)).values()), self._connected_at
        if since is not None:
            recent = (await reader.list_orders(RECENT_ORDERS)).values()
            reports += [report for report in recent if report.created_at and report.created_at > since]
        return sorted({each.exchange_id for each in reports if each.side in sides}, key=lambda text: (len(text), text))

    async def _traded_orders(self, reader: OrderReader, name: str, cursor: PollCursor, now: int) -> list[OrderReport]:
        """Return a market's orders that have new trades, and advance the cursor past the trades that they show."""
        reports: dict[str, OrderReport] = {}
        traded: defaultdict[str, Decimal] = defaultdict(Decimal)
        has_more = False
        for trade in await reader.trades(lambda trade: cursor.is_new(name, trade)):
            for order_id in trade.order_ids:
                traded[order_id] += trade.quantity
            if not cursor.is_new(name, trade):
                continue
            unread = [order_id for order_id in trade.order_ids if order_id not in reports]
            if unread and reader.single_order_reads >= _MAX_SINGLE_READS:
                has_more = True
                break
            for order_id in unread:
                if report := await reader.order(order_id, (RECENT_ORDERS, OPEN_ORDERS)):
                    reports[order_id] = report
            lags = any(each not in reports or reports[each].filled < traded[each] for each in trade.order_ids)
            # The cursor stops at an order that lags. Later orders are still reported, and are read again with it.
            has_more = has_more or (lags and now - trade.millis < _MAX_ORDER_LAG_MILLIS)
            if not has_more:
                if lags:
                    log.warning("Cobidex lists a trade that its order does not show", market=name, trade=trade.number)
                cursor.last_trade[name] = trade.number
        cursor.record_search(name, now, has_more=has_more)
        return list(reports.values())
