"""Fetches and caches a Coinstore account's fills.

Fills are listed one market at a time, and they are the only source of the fees paid.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from decimal import Decimal
from itertools import count

from botsvc.common.throttle import Priority
from botsvc.domain.amounts import ZERO
from botsvc.domain.markets import Pair, Side
from botsvc.domain.orders import OrderReport
from botsvc.exchanges import wire
from botsvc.exchanges.coinstore import parse
from botsvc.exchanges.coinstore.rest import TITLE, MarketClosed, Rest
from botsvc.exchanges.coinstore.venue import SpotVenue
from botsvc.exchanges.errors import ExchangeError

_PAGE_SIZE = 100
# The maximum page size is not published, so any page of the default size or more may be a full one.
_DEFAULT_PAGE_SIZE = 20
_MAX_ORDERS = 1000


@dataclass
class _OrderFills:
    fills: dict[str, parse.Fill] = field(default_factory=dict)
    # The order's filled quantity when its fills were last requested.
    filled_when_fetched: Decimal = ZERO


class FillCache:
    """The fills of an account's recent orders, collected from the stream and from the REST API."""

    def __init__(self, rest: Rest, venue: SpotVenue) -> None:
        self._rest = rest
        self._venue = venue
        self._orders: dict[str, _OrderFills] = {}

    def record(self, fill: parse.Fill) -> None:
        self._entry(fill.order_id).fills[fill.trade_id] = fill

    def filled_quantity(self, order_id: str) -> Decimal:
        """Return the total quantity of an order's cached fills."""
        return sum((fill.quantity for fill in self._entry(order_id).fills.values()), ZERO)

    def with_fees(self, report: OrderReport) -> OrderReport:
        """Return the report with its fees. Fees are totals, so they are left out unless every fill is cached."""
        if not report.filled or self.filled_quantity(report.exchange_id) != report.filled:
            return report
        fills = self._entry(report.exchange_id).fills.values()
        in_quote, in_coins = sum((fill.quote_fee for fill in fills), ZERO), sum((fill.coin_fee for fill in fills), ZERO)
        return replace(report, fee=in_quote or None, coin_fee=(in_coins or None) if report.side is Side.BUY else None)

    async def fetch_fees(self, report: OrderReport, priority: Priority) -> OrderReport:
        """Return the report with its fees, first fetching the order's fills if some are missing.

        Fills are requested once for each new filled quantity. If that fails, the report goes without its fee, and a
        poll supplies it later.
        """
        entry = self._entry(report.exchange_id)
        if report.filled > max(self.filled_quantity(report.exchange_id), entry.filled_when_fetched):
            entry.filled_when_fetched = report.filled
            with suppress(ExchangeError):
                await self._fetch(report.pair, {"ordId": report.exchange_id}, priority, lambda _: False)
        return self.with_fees(report)

    async def fetch_latest(self, pair: Pair, is_old: Callable[[parse.Match], bool]) -> list[parse.Match]:
        """Fetch a market's latest fills, oldest first, paging back to one that `is_old` or to the end of the list."""
        # A refusal for a closed market must not hide the other markets.
        with suppress(MarketClosed):
            return await self._fetch(pair, {}, Priority.POLL, is_old)
        return []

    async def _fetch(
        self, pair: Pair, filters: dict[str, str | int], priority: Priority, is_old: Callable[[parse.Match], bool]
    ) -> list[parse.Match]:
        query = {"symbol": (await self._venue.listing(pair)).symbol, **filters, "pageSize": _PAGE_SIZE}
        found: dict[int, parse.Match] = {}
        for number in count(1):
            data = await self._rest.get("trade/match/accountMatches", query | {"pageNum": number}, priority)
            with wire.parsing_reply(TITLE):
                page, count_before = [parse.match(row) for row in wire.rows([] if data is None else data)], len(found)
            found |= {match.number: match for match in page}
            if len(page) < _DEFAULT_PAGE_SIZE or len(found) == count_before:
                break
            # Coinstore promises no sort order. If the oldest come first, the new fills are on the last page.
            if page[0].number > page[-1].number and is_old(page[-1]):
                break
        matches = [found[number] for number in sorted(found)]
        for match in matches:
            self.record(match.fill)
        return matches

    def _entry(self, order_id: str) -> _OrderFills:
        """Return an order's cache entry, creating it if needed and evicting the least recently used."""
        entry = self._orders[order_id] = self._orders.pop(order_id, _OrderFills())
        if len(self._orders) > _MAX_ORDERS:
            del self._orders[next(iter(self._orders))]
        return entry
