"""Reads the spot orders of one Cobidex market.

No single route gives a whole order: the order lists have its status, and its trades have the fees.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import count
from typing import Any

import structlog

from botsvc.common.clock import from_millis
from botsvc.common.throttle import Priority
from botsvc.domain.amounts import ZERO
from botsvc.domain.markets import Pair, Side
from botsvc.domain.orders import OrderReport, OrderStatus
from botsvc.exchanges import wire
from botsvc.exchanges.cobidex.spot import parse
from botsvc.exchanges.cobidex.spot.order_cache import OrderCache
from botsvc.exchanges.cobidex.spot.rest import BadParameter, SpotRest
from botsvc.exchanges.errors import NoSuchOrder
from botsvc.exchanges.server_clock import ServerClock

log = structlog.get_logger()

_PAGE_SIZE = 100
OPEN_ORDERS, RECENT_ORDERS = "v2/new_order", "v2/all_order"
_ROWS_KEY = {OPEN_ORDERS: "resultList", RECENT_ORDERS: "orderList"}


@dataclass(frozen=True)
class _OrderList:
    reports: dict[str, OrderReport]
    # False if the list was refused or changed between pages. An order's absence then proves nothing.
    is_complete: bool


class OrderReader:
    """Reads one market's orders and trades for a single poll or look-up.

    Each list is fetched once, when it is first needed, so a reader must not be reused later.
    """

    def __init__(self, rest: SpotRest, name: str, pair: Pair, server_clock: ServerClock, cache: OrderCache) -> None:
        self._rest = rest
        self._name = name
        self._pair = pair
        self._server_clock = server_clock
        self._cache = cache
        self._lists: dict[str, _OrderList] = {}
        self._trades: list[parse.Trade] | None = None
        self._order_infos: dict[str, Any] = {}

    @property
    def single_order_reads(self) -> int:
        """How many orders have been requested one by one."""
        return len(self._order_infos)

    async def list_orders(self, route: str) -> dict[str, OrderReport]:
        """Return the orders in the list OPEN_ORDERS or RECENT_ORDERS, by id.

        No dates are sent, since Cobidex would read them in an undocumented time zone. RECENT_ORDERS then covers the
        last ten minutes.
        """
        if route not in self._lists:
            rows, is_complete = await self._fetch_pages(route, _ROWS_KEY[route], lambda page: False)
            reports = [parse.order(row, self._pair, self._server_clock) for row in rows]
            self._lists[route] = _OrderList({report.exchange_id: report for report in reports}, is_complete)
        return self._lists[route].reports

    async def trades(self, is_wanted: Callable[[parse.Trade], bool] = lambda trade: False) -> list[parse.Trade]:
        """Return the account's trades, oldest first: the latest page, and earlier ones while trades are wanted.

        The result is cached, so only the first call's `is_wanted` has any effect.
        """

        def far_enough(page: list[Any]) -> bool:
            first, last = parse.trade(page[0]), parse.trade(page[-1])
            return first.number > last.number and not is_wanted(last)

        if self._trades is None:
            rows, _ = await self._fetch_pages("all_trade", "resultList", far_enough, sort=1)
            self._trades = sorted(map(parse.trade, rows), key=lambda trade: trade.number)
        return self._trades

    async def order(self, order_id: str, routes: Sequence[str]) -> OrderReport | None:
        """Return an order with its fees, or None if Cobidex does not know it.

        `routes` names both lists, in the order to try them. An order in neither is requested on its own. If that reply
        has no status, an unfinished order counts as cancelled once the cache says that it has left the book.
        """
        for route in routes:
            if report := (await self.list_orders(route)).get(order_id):
                self._cache.record_listed(order_id)
                return await self.with_fees(report)
        row = await self._order_info(order_id)
        if row is None:
            return None
        report = parse.order(row, self._pair, self._server_clock)
        unlisted = (
            report.state is OrderStatus.OPEN and not parse.has_status(row) and self._lists[OPEN_ORDERS].is_complete
        )
        if unlisted and self._cache.has_left_the_book(order_id):
            report = parse.with_status(report, OrderStatus.CANCELLED)
        return await self.with_fees(report)

    async def with_fees(self, report: OrderReport) -> OrderReport:
        """Return the report with its fees and the time of its last fill.

        It is returned unchanged while its trades are not yet listed, or add up to more than it shows as filled.
        """
        if not report.filled:
            return report
        cached = self._cache.with_fees(report)
        if cached is not None:
            return cached
        trades = [trade for trade in await self.trades() if report.exchange_id in trade.order_ids]
        if not trades or (traded := sum(trade.quantity for trade in trades)) > report.filled:
            return report
        # The row of a self-trade has the fee of only one side.
        own = [trade for trade in trades if trade.order_id == report.exchange_id]
        fees = {trade.fee_asset: ZERO for trade in own}
        if traded == report.filled:
            for trade in own:
                fees[trade.fee_asset] += trade.fee
        else:
            fees = await self._total_fee(report, list(fees))
        report = replace(
            report,
            fee=fees.get(self._pair.quote),
            coin_fee=fees.get(self._pair.base) if report.side is Side.BUY else None,
            updated_at=self._server_clock.to_ours(from_millis(trades[-1].millis)),
        )
        if fees:
            self._cache.store_fees(report)
        return report

    async def _total_fee(self, report: OrderReport, assets: Sequence[str]) -> dict[str, Decimal]:
        """Return the total fee, by asset, of an order whose earlier trades are beyond the pages that were read.

        The single-order route has the total but not its asset, so this works only if the visible trades were all
        charged in one asset.
        """
        row = await self._order_info(report.exchange_id) if len(assets) == 1 else None
        if row is None or row.get("fee") is None or wire.amount(row["deal_volume"]) != report.filled:
            return {}
        return {assets[0]: wire.amount(row["fee"])}

    async def _order_info(self, order_id: str) -> Any:
        """Fetch an order's row from the single-order route, once. Return None if Cobidex does not know it."""
        if order_id not in self._order_infos:
            self._order_infos[order_id] = None
            with suppress(NoSuchOrder, BadParameter):
                data = await self._rest.get("order_info", Priority.POLL, symbol=self._name, order_id=order_id)
                self._order_infos[order_id] = data["order_info"]
        return self._order_infos[order_id]

    async def _fetch_pages(
        self, route: str, key: str, far_enough: Callable[[list[Any]], bool], **query: int
    ) -> tuple[list[Any], bool]:
        """Fetch a paginated list. Return its rows, and whether they are the whole list as it was at one moment."""
        found: dict[str, Any] = {}
        totals = set()
        for number in count(1):
            try:
                data = await self._rest.get(
                    route, Priority.POLL, symbol=self._name, page=number, pageSize=_PAGE_SIZE, **query
                )
            except BadParameter:
                # A refusal for a closed market must not hide the other markets.
                log.warning("Cobidex refused a list", market=self._pair.symbol, route=route)
                return [], False
            page, total, count_before = wire.rows(data[key] or []), int(data["count"]), len(found)
            found |= {wire.identifier(row["id"]): row for row in page}
            totals.add(total)
            if len(found) >= total or len(found) == count_before or far_enough(page):
                break
        return list(found.values()), totals == {len(found)}
