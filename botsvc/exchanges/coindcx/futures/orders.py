"""Finding futures orders. There is no call for one order: only a paged list for each side."""

import json
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

from botsvc.domain.markets import Side
from botsvc.domain.orders import OrderReport, OrderStatus
from botsvc.exchanges import wire
from botsvc.exchanges.coindcx.futures import parse
from botsvc.exchanges.coindcx.paging import PAGE_SIZE
from botsvc.exchanges.coindcx.rest import TITLE
from botsvc.exchanges.ports import Activity, OrderRef
from botsvc.exchanges.server_clock import ServerClock

# Left out, this hides everything that is margined in INR.
BOTH_MARGINS = {"margin_currency_short_name": ["INR", "USDT"]}

_OPEN = "open,partially_filled,untriggered"
_ANY = f"{_OPEN},filled,partially_cancelled,cancelled,rejected"
_MOST_PAGES = 20
# Orders are listed again this far back, in case one is recorded after a later one.
_OVERLAP_MILLIS = 60_000


class OrderList:
    def __init__(self, post: Callable[[str, dict[str, Any]], Awaitable[Any]], server_clock: ServerClock) -> None:
        self._post = post
        self._server_clock = server_clock
        # The list goes by creation, so a stop that was set long ago and has just fired lies deep in it.
        self.needs_deep_scan = True

    async def open_rows(self, side: Side) -> list[Any]:
        return await self._rows(side, _OPEN, lambda _: False)

    async def open(self) -> list[OrderReport]:
        with wire.parsing_reply(TITLE):
            return parse.orders([row for side in Side for row in await self.open_rows(side)], self._server_clock)

    async def read(self, orders: Sequence[OrderRef]) -> list[OrderReport]:
        """An order with no id is looked for among the open orders in its market, which the ledger then compares."""
        found = []
        with wire.parsing_reply(TITLE):
            for side in {order.side for order in orders}:
                ids = {order.exchange_id for order in orders if order.side is side and order.exchange_id}
                pairs = {order.pair for order in orders if order.side is side and not order.exchange_id}
                rows = await self.open_rows(side)
                # Some parts of a group may be open while others are not.
                if ended := ids - {row["id"] for row in rows}:
                    rows += await self._rows(side, _ANY, lambda seen: ended <= set(map(parse.order_id, seen)))
                wanted = [
                    row
                    for row in rows
                    if parse.order_id(row) in ids
                    or (row["status"] in _OPEN.split(",") and parse.pair(row["pair"]) in pairs)
                ]
                found += parse.orders(wanted, self._server_clock)
        return found

    async def activity(self, cursor: str | None) -> Activity:
        since = json.loads(cursor)["since"] if cursor else None
        far_back = self.needs_deep_scan

        def far_enough(rows: list[Any]) -> bool:
            first, last = parse.millis(rows[0], "created_at"), parse.millis(rows[-1], "created_at")
            return first >= last and (since is None or (last <= since and not far_back))

        with wire.parsing_reply(TITLE):
            rows = [row for side in Side for row in await self._rows(side, _ANY, far_enough)]
            newest = max(map(parse.millis, rows), default=0)
            if since is None:
                return Activity([], json.dumps({"since": newest}))
            changed = {parse.order_id(row) for row in rows if parse.millis(row) > since}
            reports = parse.orders([row for row in rows if parse.order_id(row) in changed], self._server_clock)
        self.needs_deep_scan &= not far_back
        reports = [report for report in reports if report.filled or report.state is OrderStatus.OPEN]
        return Activity(reports, json.dumps({"since": max(since, newest - _OVERLAP_MILLIS)}))

    async def _rows(self, side: Side, statuses: str, enough: Callable[[list[Any]], bool]) -> list[Any]:
        rows: list[Any] = []
        for number in range(1, _MOST_PAGES + 1):
            query = {"status": statuses, "side": side.value, "page": str(number), "size": str(PAGE_SIZE)}
            page = wire.rows(await self._post("orders", query | BOTH_MARGINS))
            rows += page
            if len(page) < PAGE_SIZE or enough(rows):
                break
        return rows
