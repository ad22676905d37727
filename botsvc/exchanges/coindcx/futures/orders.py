"""Finds CoinDCX futures orders. The API cannot read one order: it has only a paginated list for each side."""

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

# Without this parameter, CoinDCX omits everything that is margined in INR.
BOTH_MARGINS = {"margin_currency_short_name": ["INR", "USDT"]}

_OPEN_STATUSES = "open,partially_filled,untriggered"
_ALL_STATUSES = f"{_OPEN_STATUSES},filled,partially_cancelled,cancelled,rejected"
_MAX_PAGES = 20
# Orders are listed again this far back, in case one is recorded after a later one.
_OVERLAP_MILLIS = 60_000


class OrderList:
    """Reads one account's futures orders from CoinDCX's order list."""

    def __init__(self, post: Callable[[str, dict[str, Any]], Awaitable[Any]], server_clock: ServerClock) -> None:
        self._post = post
        self._server_clock = server_clock
        # The list is ordered by creation time, so a stop that was set long ago and has just triggered is far down it.
        # While this is set, the next poll reads on past the cursor.
        self.needs_deep_scan = True

    async def open_rows(self, side: Side) -> list[Any]:
        """Fetch the raw rows of one side's open orders, including stop-losses and take-profits."""
        return await self._rows(side, _OPEN_STATUSES, lambda _: False)

    async def open(self) -> list[OrderReport]:
        """Return reports of the open orders on both sides."""
        with wire.parsing_reply(TITLE):
            return parse.orders([row for side in Side for row in await self.open_rows(side)], self._server_clock)

    async def read(self, orders: Sequence[OrderRef]) -> list[OrderReport]:
        """Return reports of these orders.

        For an order with no exchange id, return every open order on its side of its market, for the order tracker to
        match.
        """
        reports = []
        with wire.parsing_reply(TITLE):
            for side in {order.side for order in orders}:
                ids = {order.exchange_id for order in orders if order.side is side and order.exchange_id}
                pairs = {order.pair for order in orders if order.side is side and not order.exchange_id}
                rows = await self.open_rows(side)
                # Some parts of a group may be open while others are not.
                if ended := ids - {row["id"] for row in rows}:
                    rows += await self._rows(
                        side, _ALL_STATUSES, lambda fetched: ended <= set(map(parse.order_id, fetched))
                    )
                wanted = [
                    row
                    for row in rows
                    if parse.order_id(row) in ids
                    or (row["status"] in _OPEN_STATUSES.split(",") and parse.pair(row["pair"]) in pairs)
                ]
                reports += parse.orders(wanted, self._server_clock)
        return reports

    async def activity(self, cursor: str | None) -> Activity:
        """Return the open or traded orders that were updated since the cursor.

        The cursor is JSON: `since` is the update time to report from, in the exchange's milliseconds.
        """
        since = json.loads(cursor)["since"] if cursor else None
        deep_scan = self.needs_deep_scan

        def far_enough(rows: list[Any]) -> bool:
            first, last = parse.millis(rows[0], "created_at"), parse.millis(rows[-1], "created_at")
            return first >= last and (since is None or (last <= since and not deep_scan))

        with wire.parsing_reply(TITLE):
            rows = [row for side in Side for row in await self._rows(side, _ALL_STATUSES, far_enough)]
            newest = max(map(parse.millis, rows), default=0)
            if since is None:
                return Activity([], json.dumps({"since": newest}))
            changed = {parse.order_id(row) for row in rows if parse.millis(row) > since}
            reports = parse.orders([row for row in rows if parse.order_id(row) in changed], self._server_clock)
        self.needs_deep_scan &= not deep_scan
        reports = [report for report in reports if report.filled or report.state is OrderStatus.OPEN]
        return Activity(reports, json.dumps({"since": max(since, newest - _OVERLAP_MILLIS)}))

    async def _rows(self, side: Side, statuses: str, enough: Callable[[list[Any]], bool]) -> list[Any]:
        """Fetch pages until the list ends, `enough` accepts the rows so far, or the page limit is reached."""
        rows: list[Any] = []
        for number in range(1, _MAX_PAGES + 1):
            query = {"status": statuses, "side": side.value, "page": str(number), "size": str(PAGE_SIZE)}
            page = wire.rows(await self._post("orders", query | BOTH_MARGINS))
            rows += page
            if len(page) < PAGE_SIZE or enough(rows):
                break
        return rows
