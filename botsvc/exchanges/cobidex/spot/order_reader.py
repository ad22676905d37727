"""Reading one market's orders. No one route tells all: lists have a status, and trades have the fees."""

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

_PAGE = 100
OPEN_ORDERS, RECENT_ORDERS = "v2/new_order", "v2/all_order"
_ROWS = {OPEN_ORDERS: "resultList", RECENT_ORDERS: "orderList"}


@dataclass(frozen=True)
class _Listed:
    reports: dict[str, OrderReport]
    # False if it was refused, or changed between its pages: an order's absence then means nothing.
    is_whole: bool


class OrderReader:
    """One look at one market. Each list is fetched once, when it is first needed."""

    def __init__(self, rest: SpotRest, name: str, pair: Pair, server_clock: ServerClock, memory: OrderCache) -> None:
        self._rest = rest
        self._name = name
        self._pair = pair
        self._server_clock = server_clock
        self._memory = memory
        self._lists: dict[str, _Listed] = {}
        self._trades: list[parse.Trade] | None = None
        self._pages: dict[str, Any] = {}

    @property
    def single_order_reads(self) -> int:
        return len(self._pages)

    async def list_orders(self, route: str) -> dict[str, OrderReport]:
        """With no dates, RECENT is the last ten minutes. Dates would be read in a zone that is not documented."""
        if route not in self._lists:
            rows, is_whole = await self._paged(route, _ROWS[route], lambda page: False)
            reports = [parse.order(row, self._pair, self._server_clock) for row in rows]
            self._lists[route] = _Listed({report.exchange_id: report for report in reports}, is_whole)
        return self._lists[route].reports

    async def trades(self, is_wanted: Callable[[parse.Trade], bool] = lambda trade: False) -> list[parse.Trade]:
        """Oldest first: the latest page, and as many before it as hold a wanted trade."""

        def far_enough(page: list[Any]) -> bool:
            first, last = parse.trade(page[0]), parse.trade(page[-1])
            return first.number > last.number and not is_wanted(last)

        if self._trades is None:
            rows, _ = await self._paged("all_trade", "resultList", far_enough, sort=1)
            self._trades = sorted(map(parse.trade, rows), key=lambda trade: trade.number)
        return self._trades

    async def order(self, order_id: str, routes: Sequence[str]) -> OrderReport | None:
        """From the first of both lists that has it, or else from its own page."""
        for route in routes:
            if report := (await self.list_orders(route)).get(order_id):
                self._memory.record_listed(order_id)
                return await self.with_fees(report)
        row = await self._page_of(order_id)
        if row is None:
            return None
        report = parse.order(row, self._pair, self._server_clock)
        unlisted = report.state is OrderStatus.OPEN and not parse.has_status(row) and self._lists[OPEN_ORDERS].is_whole
        if unlisted and self._memory.has_left_the_book(order_id):
            report = parse.with_status(report, OrderStatus.CANCELLED)
        return await self.with_fees(report)

    async def with_fees(self, report: OrderReport) -> OrderReport:
        """And with the time of its last fill. While its trades are not yet listed, it goes without."""
        if not report.filled:
            return report
        told = self._memory.with_fees(report)
        if told is not None:
            return told
        trades = [trade for trade in await self.trades() if report.exchange_id in trade.order_ids]
        if not trades or (traded := sum(trade.quantity for trade in trades)) > report.filled:
            return report
        # Of a trade with itself, a row has one side's fee.
        own = [trade for trade in trades if trade.order_id == report.exchange_id]
        fees = {trade.fee_asset: ZERO for trade in own}
        if traded == report.filled:
            for trade in own:
                fees[trade.fee_asset] += trade.fee
        else:
            fees = await self._whole_fee(report, list(fees))
        report = replace(
            report,
            fee=fees.get(self._pair.quote),
            coin_fee=fees.get(self._pair.base) if report.side is Side.BUY else None,
            updated_at=self._server_clock.to_ours(from_millis(trades[-1].millis)),
        )
        if fees:
            self._memory.store_fees(report)
        return report

    async def _whole_fee(self, report: OrderReport, assets: Sequence[str]) -> dict[str, Decimal]:
        """For an order whose earlier trades are out of view. Its page has the total, but not what that is in."""
        row = await self._page_of(report.exchange_id) if len(assets) == 1 else None
        if row is None or row.get("fee") is None or wire.amount(row["deal_volume"]) != report.filled:
            return {}
        return {assets[0]: wire.amount(row["fee"])}

    async def _page_of(self, order_id: str) -> Any:
        if order_id not in self._pages:
            self._pages[order_id] = None
            with suppress(NoSuchOrder, BadParameter):
                data = await self._rest.get("order_info", Priority.POLL, symbol=self._name, order_id=order_id)
                self._pages[order_id] = data["order_info"]
        return self._pages[order_id]

    async def _paged(
        self, route: str, key: str, far_enough: Callable[[list[Any]], bool], **query: int
    ) -> tuple[list[Any], bool]:
        """The rows, and whether they are the whole list as it stood at one moment."""
        found: dict[str, Any] = {}
        totals = set()
        for number in count(1):
            try:
                data = await self._rest.get(
                    route, Priority.POLL, symbol=self._name, page=number, pageSize=_PAGE, **query
                )
            except BadParameter:
                # A market that has closed must not hide the others.
                log.warning("Cobidex refused a list", market=self._pair.symbol, route=route)
                return [], False
            page, total, known = wire.rows(data[key] or []), int(data["count"]), len(found)
            found |= {wire.identifier(row["id"]): row for row in page}
            totals.add(total)
            if len(found) >= total or len(found) == known or far_enough(page):
                break
        return list(found.values()), totals == {len(found)}
