"""Reading orders from Coinstore. Reading one is outside its scarce limit; listing them is not."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

from botsvc.common.throttle import Priority
from botsvc.domain.orders import OrderReport
from botsvc.exchanges import wire
from botsvc.exchanges.cache import RULES_MAX_AGE
from botsvc.exchanges.coinstore import parse
from botsvc.exchanges.coinstore.fills import FillCache
from botsvc.exchanges.coinstore.limits import LOOSELY_LIMITED
from botsvc.exchanges.coinstore.rest import TITLE, MarketClosed, Rest
from botsvc.exchanges.coinstore.timestamps import OrderTimestamps
from botsvc.exchanges.coinstore.venue import SpotVenue
from botsvc.exchanges.errors import KeyRefused, NoSuchOrder, Rejected
from botsvc.exchanges.server_clock import ServerClock


class OrderReader:
    def __init__(
        self, rest: Rest, venue: SpotVenue, server_clock: ServerClock, stamps: OrderTimestamps, fills: FillCache
    ) -> None:
        self._rest = rest
        self._venue = venue
        self._server_clock = server_clock
        self._stamps = stamps
        self._fills = fills

    async def by_id(self, order_id: str, priority: Priority) -> OrderReport | None:
        return await self._one("ordId", order_id, priority)

    async def by_client_id(self, client_id: str, priority: Priority) -> OrderReport | None:
        """Finds it only while it rests. Once it has filled, the balances lead to it."""
        return await self._one("clOrdId", client_id, priority)

    async def resting(self) -> list[OrderReport]:
        """In every market."""
        with wire.parsing_reply(TITLE):
            rows = parse.order_rows(await self._rest.get("v2/trade/order/active", {}, Priority.POLL))
            return [self._fills.with_fees(await self._report(row)) for row in rows]

    async def _one(self, field: str, value: str, priority: Priority) -> OrderReport | None:
        with suppress(NoSuchOrder, MarketClosed), wire.parsing_reply(TITLE):
            data = await self._rest.get("v2/trade/order/orderInfo", {field: value}, priority, LOOSELY_LIMITED)
            for row in parse.order_rows(data):
                if str(row.get(field) or "0") in (value, "0"):
                    return await self._fills.fetch_fees(await self._report(row), priority)
        return None

    async def _report(self, row: Any) -> OrderReport:
        report = parse.order(row, self._server_clock)
        if report.client_id is None and row.get("timestamp"):
            report = replace(report, client_id=self._stamps.client_id(report, int(row["timestamp"])))
        if parse.buys_by_value(report) and report.spend is None:
            report = await self._with_spend(report)
        listing = (await self._venue.catalogue.get(RULES_MAX_AGE)).listings.get(report.pair)
        return replace(report, fee_percent=listing.fee_percent if listing else None)

    async def _with_spend(self, report: OrderReport) -> OrderReport:
        """Only the older route says what a market buy was to spend."""
        if spend := self._stamps.spend_of(report.client_id):
            return replace(report, spend=spend)
        try:
            data = await self._rest.get(
                "trade/order/orderInfo", {"ordId": report.exchange_id}, Priority.POLL, LOOSELY_LIMITED
            )
        except KeyRefused:
            raise
        except Rejected:
            # That route may be withdrawn one day, and the fill must still be told.
            return report
        return replace(report, spend=next((wire.positive(row.get("ordAmt")) for row in parse.order_rows(data)), None))
