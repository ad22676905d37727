"""An account's fills. They are listed one market at a time, and only they say what fees were paid."""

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
# No largest page is published, so any page of the default size or more may be a full one.
_DEFAULT_PAGE_SIZE = 20
_ORDERS_REMEMBERED = 1000


@dataclass
class _Seen:
    fills: dict[str, parse.Fill] = field(default_factory=dict)
    # How much had filled when its fills were last asked for.
    asked_at: Decimal = ZERO


class FillCache:
    def __init__(self, rest: Rest, venue: SpotVenue) -> None:
        self._rest = rest
        self._venue = venue
        self._orders: dict[str, _Seen] = {}

    def record(self, fill: parse.Fill) -> None:
        self._seen(fill.order_id).fills[fill.trade_id] = fill

    def filled_quantity(self, order_id: str) -> Decimal:
        """As far as its fills have been seen."""
        return sum((fill.quantity for fill in self._seen(order_id).fills.values()), ZERO)

    def with_fees(self, report: OrderReport) -> OrderReport:
        """A fee is a total, so it is left out unless every fill has been seen."""
        if not report.filled or self.filled_quantity(report.exchange_id) != report.filled:
            return report
        fills = self._seen(report.exchange_id).fills.values()
        in_quote, in_coins = sum((fill.quote_fee for fill in fills), ZERO), sum((fill.coin_fee for fill in fills), ZERO)
        return replace(report, fee=in_quote or None, coin_fee=(in_coins or None) if report.side is Side.BUY else None)

    async def fetch_fees(self, report: OrderReport, priority: Priority) -> OrderReport:
        """Asks once for each new total. If that fails, the fill is told without its fee, which a poll brings."""
        seen = self._seen(report.exchange_id)
        if report.filled > max(self.filled_quantity(report.exchange_id), seen.asked_at):
            seen.asked_at = report.filled
            with suppress(ExchangeError):
                await self._list(report.pair, {"ordId": report.exchange_id}, priority, lambda _: False)
        return self.with_fees(report)

    async def fetch_latest(self, pair: Pair, is_old: Callable[[parse.Match], bool]) -> list[parse.Match]:
        """Back to one that is old, or to the first. Oldest first."""
        # A market that is closed must not hide the others.
        with suppress(MarketClosed):
            return await self._list(pair, {}, Priority.POLL, is_old)
        return []

    async def _list(
        self, pair: Pair, which: dict[str, str | int], priority: Priority, is_old: Callable[[parse.Match], bool]
    ) -> list[parse.Match]:
        query = {"symbol": (await self._venue.listing(pair)).symbol, **which, "pageSize": _PAGE_SIZE}
        found: dict[int, parse.Match] = {}
        for number in count(1):
            data = await self._rest.get("trade/match/accountMatches", query | {"pageNum": number}, priority)
            with wire.parsing_reply(TITLE):
                page, known = [parse.match(row) for row in wire.rows([] if data is None else data)], len(found)
            found |= {match.number: match for match in page}
            if len(page) < _DEFAULT_PAGE_SIZE or len(found) == known:
                break
            # No order is promised. If the oldest come first, the news is on the last page.
            if page[0].number > page[-1].number and is_old(page[-1]):
                break
        matches = [found[number] for number in sorted(found)]
        for match in matches:
            self.record(match.fill)
        return matches

    def _seen(self, order_id: str) -> _Seen:
        """The order that was asked about longest ago is the one that is forgotten."""
        seen = self._orders[order_id] = self._orders.pop(order_id, _Seen())
        if len(self._orders) > _ORDERS_REMEMBERED:
            del self._orders[next(iter(self._orders))]
        return seen
