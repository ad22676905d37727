"""Trading on BitDAX with one API key."""

import json
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from functools import partial
from typing import Any

from botsvc.common.throttle import Priority
from botsvc.domain.markets import Balance, Pair
from botsvc.domain.orders import OrderReport
from botsvc.domain.plans import OrderPlan
from botsvc.exchanges import wire
from botsvc.exchanges.bitdax import callback, parse
from botsvc.exchanges.bitdax.rest import TITLE, Rest, RouteFallback
from botsvc.exchanges.errors import NoSuchOrder, Rejected, unsupported
from botsvc.exchanges.ports import Activity, Credentials, Hint, OpenOrders, OrderRef
from botsvc.exchanges.server_clock import ServerClock

# Without a limit, BitDAX lists only five orders.
_FIRST_PAGE_SIZE = 25
_PAGE_GROWTH = 4


class BitdaxSession:
    """A spot session, with pegged (OTC) orders and callbacks.

    BitDAX has no client order ids, so repeating a POST places a second order.
    """

    def __init__(self, credentials: Credentials, rest: Rest, server_clock: ServerClock) -> None:
        self._credentials = credentials
        self._rest = rest
        self._server_clock = server_clock
        self._amend_route = RouteFallback()
        # Average prices that the order list omitted and the order's details gave, by order id and filled quantity.
        self._average_prices: dict[tuple[str, Decimal], Decimal | None] = {}

    async def balances(self) -> list[Balance]:
        with wire.parsing_reply(TITLE):
            return parse.balances(await self._rest.call("GET", "balance", Priority.LOOKUP))

    async def place(self, plan: OrderPlan, client_id: str, max_wait: float) -> OrderReport:
        if plan.price is None:
            raise Rejected(f"{TITLE} takes no market orders.")
        if plan.trigger or plan.time_in_force:
            raise unsupported(TITLE, "place an order other than a plain limit or OTC order")
        fields = {
            "type": parse.LIMIT_TYPE if plan.peg is None else parse.OTC_TYPE,
            "pair": parse.pair_name(plan.pair),
            "operation": parse.OPERATIONS[plan.side],
            "quantity": plan.quantity,
            **({"price": plan.price} if plan.peg is None else {"otc_percent": plan.peg, "otc_limit": plan.price}),
        }
        data = await self._rest.call("POST", "order", Priority.ORDER, fields=fields, place_within=max_wait)
        with wire.parsing_reply(TITLE):
            return parse.order(data, self._server_clock)

    async def cancel(self, order: OrderRef) -> None:
        await self._rest.call("DELETE", f"order/{order.exchange_id}", Priority.ORDER)

    async def amend(self, order: OrderRef, price: Decimal, quantity: Decimal) -> None:
        await self._amend(order, {"quantity": quantity, "price": price})

    async def amend_peg(self, order: OrderRef, peg: Decimal, limit: Decimal, quantity: Decimal) -> None:
        await self._amend(order, {"quantity": quantity, "otc_percent": peg, "otc_limit": limit})

    async def read_orders(self, orders: Sequence[OrderRef]) -> list[OrderReport]:
        wanted = [order.exchange_id for order in orders if order.exchange_id]
        # The rate limit is two requests a second, so one list is cheaper than reading three orders.
        listed = (await self.open_orders(())).reports if len(wanted) > 2 else ()
        found = {report.exchange_id: report for report in listed if report.exchange_id in wanted}
        for exchange_id in wanted:
            if exchange_id not in found and (report := await self._read_order(exchange_id)):
                found[exchange_id] = report
        return list(found.values())

    async def open_orders(self, pairs: Collection[Pair]) -> OpenOrders:
        return OpenOrders(
            await self._with_average_prices(await self._list_orders({"state": parse.OPEN_STATE}, down_to_id=0))
        )

    async def activity(self, cursor: str | None) -> Activity:
        """Return the orders back to the highest id of the previous poll, leaving out those from before the first poll.

        Order ids rise with time. The cursor holds the highest id so far (`highest`) and the highest when the account
        was connected (`linked`). Recent orders are reported every time, which also reveals one that BitDAX has
        reversed.
        """
        previous = json.loads(cursor) if cursor else None
        reports = await self._list_orders({}, down_to_id=previous["highest"] if previous else None)
        highest = max([previous["highest"] if previous else 0, *(int(report.exchange_id) for report in reports)])
        linked = previous["linked"] if previous else highest
        since_linking = [report for report in reports if int(report.exchange_id) > linked]
        return Activity(
            await self._with_average_prices(since_linking), json.dumps({"linked": linked, "highest": highest})
        )

    def read_callback(self, headers: Mapping[str, str], body: bytes) -> Hint | None:
        return callback.read_callback(self._credentials, headers, body, self._server_clock.now())

    async def close(self) -> None:
        await self._rest.close()

    async def _amend(self, order: OrderRef, fields: dict[str, Any]) -> None:
        call = partial(self._rest.call, priority=Priority.ORDER, has_other_form=True)
        await self._amend_route.call(
            lambda: call("PUT", f"order/{order.exchange_id}", fields=fields),
            lambda: call("POST", "order/update/", fields={"id": int(order.exchange_id or 0), **fields}),
        )

    async def _read_order(self, exchange_id: str) -> OrderReport | None:
        with suppress(NoSuchOrder), wire.parsing_reply(TITLE):
            return parse.order(
                await self._rest.call("GET", f"order/{exchange_id}", Priority.LOOKUP), self._server_clock
            )
        return None

    async def _list_orders(self, filters: dict[str, str | int], down_to_id: int | None) -> list[OrderReport]:
        """Page back from the newest order to `down_to_id`, and return the orders oldest first.

        With None, stop as soon as the newest orders have been read.
        """
        found: dict[int, OrderReport] = {}
        query = filters | {"limit": _FIRST_PAGE_SIZE}
        with wire.parsing_reply(TITLE):
            while True:
                data = await self._rest.call("GET", "order", Priority.POLL, query=query)
                is_paged = isinstance(data, dict)
                page = [
                    parse.order(row, self._server_clock) for row in wire.rows(data["results"] if is_paged else data)
                ]
                ids, count_before = [int(report.exchange_id) for report in page], len(found)
                found |= zip(ids, page, strict=True)
                has_more = bool(data.get("next")) if is_paged else len(page) >= int(query["limit"])
                far_enough = bool(ids) and ids[0] > ids[-1] and (down_to_id is None or ids[-1] <= down_to_id)
                if not has_more or far_enough or len(found) == count_before:
                    return [found[order_id] for order_id in sorted(found)]
                # The list in the API reference takes no offset, so a larger limit is the only way to get more of it.
                offset = {"offset": int(query.get("offset", 0)) + len(page)} if is_paged else {}
                query = filters | offset | {"limit": int(query["limit"]) * _PAGE_GROWTH}

    async def _with_average_prices(self, reports: Sequence[OrderReport]) -> list[OrderReport]:
        """Fill in missing average prices by reading those orders one at a time.

        The order list omits matches, so a fill's price may be only in the order's own details.
        """
        priced = []
        for report in reports:
            if report.filled and report.average_price is None:
                key = (report.exchange_id, report.filled)
                if key not in self._average_prices:
                    details = await self._read_order(report.exchange_id)
                    self._average_prices[key] = (
                        details.average_price if details and details.filled == report.filled else None
                    )
                report = replace(report, average_price=self._average_prices[key])
            priced.append(report)
        while len(self._average_prices) > 1000:
            del self._average_prices[next(iter(self._average_prices))]
        return priced
