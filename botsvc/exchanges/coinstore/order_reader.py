"""Reads orders from Coinstore.

Listing orders counts toward the strict rate limit, but reading a single order does not.
"""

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
    """Reads one account's orders, and fills in the client ids, amounts and fees that replies omit."""

    def __init__(
        self, rest: Rest, venue: SpotVenue, server_clock: ServerClock, timestamps: OrderTimestamps, fills: FillCache
    ) -> None:
        self._rest = rest
        self._venue = venue
        self._server_clock = server_clock
        self._timestamps = timestamps
        self._fills = fills

    async def by_id(self, order_id: str, priority: Priority) -> OrderReport | None:
        """Return the order with this exchange id, or None if it is not found."""
        return await self._read_one("ordId", order_id, priority)

    async def by_client_id(self, client_id: str, priority: Priority) -> OrderReport | None:
        """Return the order with this client id, or None if it is not found.

        This finds an order only while it is open. Once it has filled, a poll finds it through the balance changes.
        """
        return await self._read_one("clOrdId", client_id, priority)

    async def resting(self) -> list[OrderReport]:
        """Return the open orders of every market."""
        with wire.parsing_reply(TITLE):
            rows = parse.order_rows(await self._rest.get("v2/trade/order/active", {}, Priority.POLL))
            return [self._fills.with_fees(await self._report(row)) for row in rows]

    async def _read_one(self, field: str, value: str, priority: Priority) -> OrderReport | None:
        with suppress(NoSuchOrder, MarketClosed), wire.parsing_reply(TITLE):
            data = await self._rest.get("v2/trade/order/orderInfo", {field: value}, priority, LOOSELY_LIMITED)
            for row in parse.order_rows(data):
                if str(row.get(field) or "0") in (value, "0"):
                    return await self._fills.fetch_fees(await self._report(row), priority)
        return None

    async def _report(self, row: Any) -> OrderReport:
        report = parse.order(row, self._server_clock)
        if report.client_id is None and row.get("timestamp"):
            report = replace(report, client_id=self._timestamps.client_id(report, int(row["timestamp"])))
        if parse.buys_by_value(report) and report.spend is None:
            report = await self._with_spend(report)
        listing = (await self._venue.catalogue.get(RULES_MAX_AGE)).listings.get(report.pair)
        return replace(report, fee_percent=listing.fee_percent if listing else None)

    async def _with_spend(self, report: OrderReport) -> OrderReport:
        """Add the amount that a market buy was to spend.

        Unless we remember sending the order, only the older order route has it.
        """
        if spend := self._timestamps.spend_of(report.client_id):
            return replace(report, spend=spend)
        try:
            data = await self._rest.get(
                "trade/order/orderInfo", {"ordId": report.exchange_id}, Priority.POLL, LOOSELY_LIMITED
            )
        except KeyRefused:
            raise
        except Rejected:
            # The older route may be removed one day, and the fill must still be reported.
            return report
        return replace(report, spend=next((wire.positive(row.get("ordAmt")) for row in parse.order_rows(data)), None))
