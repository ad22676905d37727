"""One Cobidex key's spot trading. There is no client id and no stream: a second POST is a second order."""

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

# After a long stop, each order that has left the lists costs a request. A poll stores what it has after this many.
_READ_ALONE_A_POLL = 10
# How long a trade is kept in view while its order does not show it.
_LAGGING_MILLIS = 600_000


class SpotSession:
    def __init__(
        self,
        rest: SpotRest,
        venue: SpotVenue,
        server_clock: ServerClock,
        ask_the_zone: Callable[[], Awaitable[timezone | None]],
        timings: Timings,
    ) -> None:
        self._rest = rest
        self._venue = venue
        self._server_clock = server_clock
        self._ask_the_zone = ask_the_zone
        self._memory = OrderCache(timings.polling_idle_seconds)
        self._search = OpenOrderSearch(self._open_in)
        # By our clock, and known from the first poll on.
        self._linked_at: datetime | None = None

    async def balances(self) -> list[Balance]:
        return await self._balances(Priority.LOOKUP)

    async def place(self, plan: OrderPlan, client_id: str, max_wait: float) -> OrderReport:
        if plan.trigger or plan.time_in_force or plan.peg is not None:
            raise unsupported(TITLE, "place a spot order other than a plain limit or market order")
        by_value = plan.price is None and plan.side is Side.BUY
        # Its coins would be read as money.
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
        self._memory.record_cancel(order.exchange_id)

    async def amend(self, order: OrderRef, price: Decimal, quantity: Decimal) -> None:
        raise unsupported(TITLE, "amend an order")

    async def read_orders(self, orders: Sequence[OrderRef]) -> list[OrderReport]:
        """For an order with no id, it reports those that the order could be, and the ledger picks."""
        listed = (await self._venue.catalogue()).names
        found: dict[str, OrderReport] = {}
        with wire.parsing_reply(TITLE):
            for pair in dict.fromkeys(order.pair for order in orders if order.pair in listed):
                look, theirs = await self._look_at(pair), [order for order in orders if order.pair == pair]
                ids = [order.exchange_id for order in theirs if order.exchange_id]
                if sides := {order.side for order in theirs if order.exchange_id is None}:
                    ids += await self._candidates(look, sides)
                for order_id in ids:
                    if report := await look.order(order_id, (OPEN_ORDERS, RECENT_ORDERS)):
                        found[order_id] = report
        return list(found.values())

    async def open_orders(self, pairs: Collection[Pair]) -> OpenOrders:
        listed = (await self._venue.catalogue()).names
        return await self._search.run(await self._balances(Priority.POLL), listed.keys(), pairs)

    async def activity(self, cursor: str | None) -> Activity:
        """Reads the balances, then the trades of the markets that they point to, and then those trades' orders."""
        pairs = (await self._venue.catalogue()).pairs
        await self._server_clock.learn()
        now = to_millis(self._server_clock.now())
        trail = PollCursor.from_json(cursor) if cursor else PollCursor(linked=now)
        self._linked_at = self._server_clock.to_ours(from_millis(trail.linked))
        balances = await self._balances(Priority.POLL)
        if not cursor:
            trail.totals = balance_totals(balances, pairs)
        reports = []
        with wire.parsing_reply(TITLE):
            for name in trail.choose_markets(balances, pairs, now):
                reports += await self._traded(await self._look_at(pairs[name]), name, trail, now)
        return Activity(reports, str(trail))

    async def deposits_of(self, user: str) -> list[Movement]:
        with wire.parsing_reply(TITLE):
            rows = await deposits.fetch_rows(self._rest, user)
            return deposits.movements(rows, await self._ask_the_zone() if rows else None)

    async def close(self) -> None:
        await self._rest.close()

    async def _balances(self, priority: Priority) -> list[Balance]:
        with wire.parsing_reply(TITLE):
            return parse.balances(await self._rest.get("user/account", priority))

    async def _look_at(self, pair: Pair) -> OrderReader:
        return OrderReader(self._rest, await self._venue.name_of(pair), pair, self._server_clock, self._memory)

    async def _open_in(self, pair: Pair) -> list[OrderReport]:
        look = await self._look_at(pair)
        with wire.parsing_reply(TITLE):
            return [await look.with_fees(report) for report in (await look.list_orders(OPEN_ORDERS)).values()]

    async def _candidates(self, look: OrderReader, sides: Collection[Side]) -> list[str]:
        """Oldest first. An order that ended, and was made before linking, is history."""
        reports, since = list((await look.list_orders(OPEN_ORDERS)).values()), self._linked_at
        if since is not None:
            recent = (await look.list_orders(RECENT_ORDERS)).values()
            reports += [report for report in recent if report.created_at and report.created_at > since]
        return sorted({each.exchange_id for each in reports if each.side in sides}, key=lambda text: (len(text), text))

    async def _traded(self, look: OrderReader, name: str, trail: PollCursor, now: int) -> list[OrderReport]:
        """Moves the trail past each trade that its order's report accounts for."""
        reports: dict[str, OrderReport] = {}
        traded: defaultdict[str, Decimal] = defaultdict(Decimal)
        has_more = False
        for trade in await look.trades(lambda trade: trail.is_new(name, trade)):
            for order_id in trade.order_ids:
                traded[order_id] += trade.quantity
            if not trail.is_new(name, trade):
                continue
            unread = [order_id for order_id in trade.order_ids if order_id not in reports]
            if unread and look.single_order_reads >= _READ_ALONE_A_POLL:
                has_more = True
                break
            for order_id in unread:
                if report := await look.order(order_id, (RECENT_ORDERS, OPEN_ORDERS)):
                    reports[order_id] = report
            lags = any(each not in reports or reports[each].filled < traded[each] for each in trade.order_ids)
            # The orders after one that lags are still told, and read again with it.
            has_more = has_more or (lags and now - trade.millis < _LAGGING_MILLIS)
            if not has_more:
                if lags:
                    log.warning("Cobidex lists a trade that its order does not show", market=name, trade=trade.number)
                trail.last_trade[name] = trade.number
        trail.record_search(name, now, has_more=has_more)
        return list(reports.values())
