"""Spot trading on CoinDCX with one API key."""

import json
import re
from collections.abc import AsyncGenerator, Collection, Mapping, Sequence
from contextlib import aclosing, suppress
from dataclasses import replace
from decimal import Decimal
from typing import Any

from botsvc.common.clock import to_millis
from botsvc.common.throttle import Priority
from botsvc.domain.amounts import ZERO
from botsvc.domain.markets import Balance, Pair
from botsvc.domain.orders import OrderReport, OrderStatus
from botsvc.domain.plans import OrderPlan
from botsvc.exchanges import wire
from botsvc.exchanges.cache import RULES_MAX_AGE
from botsvc.exchanges.coindcx.rest import TITLE, Rest
from botsvc.exchanges.coindcx.spot import parse
from botsvc.exchanges.coindcx.spot.funds import SpotFunds
from botsvc.exchanges.coindcx.spot.venue import SpotVenue
from botsvc.exchanges.coindcx.stream import JOINED, event_rows, private_events
from botsvc.exchanges.errors import AlreadyPlaced, ExchangeError, KeyRefused, NoAnswer, NotSent, Rejected
from botsvc.exchanges.ports import Activity, Credentials, Hint, OpenOrders, OrderRef, Subscribed
from botsvc.exchanges.search import OpenOrderSearch
from botsvc.exchanges.server_clock import ServerClock

_BATCH_SIZE = 10
_ORDERS_PER_PAGE = 200
_TRADES_PER_PAGE = 500
# Trades are listed again this far back, in case one is recorded after a later one.
_OVERLAP_MILLIS = 60_000
# How long polls keep retrying a trade whose order cannot be read.
_MAX_ORDER_LAG_MILLIS = 3_600_000
# CoinDCX has no error code for this. A refusal in other words leaves a repeated order unknown, which is safe.
_REPEATED_CLIENT_ID = re.compile(r"duplicate|client.order.id.*(already|used|exists|unique)", re.IGNORECASE)


class SpotSession(SpotFunds):
    """The spot `Session` for one CoinDCX key, with batch orders and a private stream."""

    def __init__(
        self, credentials: Credentials, rest: Rest, venue: SpotVenue, server_clock: ServerClock, stream_url: str
    ) -> None:
        super().__init__(credentials, rest, server_clock)
        self._venue = venue
        self._stream_url = stream_url
        self._search = OpenOrderSearch(self._active_orders)

    async def balances(self) -> list[Balance]:
        with wire.parsing_reply(TITLE):
            return parse.balances(await self._post("users/balances", {}, Priority.LOOKUP))

    async def place(self, plan: OrderPlan, client_id: str, max_wait: float) -> OrderReport:
        fields = _order_fields(plan, await self._listing_for_order(plan.pair), client_id)
        try:
            data = await self._rest.signed(self._credentials, "orders/create", fields, Priority.ORDER, max_wait)
        except Rejected as error:
            if _REPEATED_CLIENT_ID.search(str(error)):
                raise AlreadyPlaced(str(error)) from None
            raise
        with wire.parsing_reply(TITLE):
            return self._placed_report(parse.order_rows(data)[0], plan.pair)

    def batch_size(self, pair: Pair) -> int:
        """Return how many orders one request can place. Only markets on CoinDCX's own order book take batches."""
        return _BATCH_SIZE if pair in self._venue.own_markets else 1

    async def place_many(
        self, plans: Mapping[str, OrderPlan], max_wait: float
    ) -> dict[str, OrderReport | ExchangeError]:
        if len(plans) <= 1:
            return {client_id: await self.place(plan, client_id, max_wait) for client_id, plan in plans.items()}
        pair, *others = {plan.pair for plan in plans.values()}
        listing = await self._listing_for_order(pair)
        if others:
            raise Rejected("The orders of one batch must be in one market.")
        if len(plans) > self.batch_size(pair):
            raise Rejected(f"{TITLE} takes orders in {pair.symbol} at most {self.batch_size(pair)} at a time.")
        orders = [_order_fields(plan, listing, each) | {"ecode": listing.ecode} for each, plan in plans.items()]
        data = await self._rest.signed(
            self._credentials, "orders/create_multiple", {"orders": orders}, Priority.ORDER, max_wait
        )
        placed = {}
        with wire.parsing_reply(TITLE):
            for row in parse.order_rows(data):
                with suppress(*wire.MALFORMED):
                    placed[row["client_order_id"]] = self._placed_report(row, pair)
        return {each: placed.get(each) or NoAnswer(f"{TITLE}'s reply did not show this order.") for each in plans}

    async def cancel(self, order: OrderRef) -> None:
        await self._post("orders/cancel", {"id": order.exchange_id}, Priority.ORDER)

    async def cancel_many(self, orders: Sequence[OrderRef]) -> None:
        """Request cancellation in batches, and raise the first failure only after trying every order.

        A refused key is raised at once.
        """
        by_field = {
            "id": [order.exchange_id for order in orders if order.exchange_id],
            "client_order_id": [order.client_id for order in orders if order.client_id and not order.exchange_id],
        }
        failures = []
        for field, ids in by_field.items():
            for start in range(0, len(ids), _BATCH_SIZE):
                failures += await self._cancel_batch(field, ids[start : start + _BATCH_SIZE])
        if failures:
            raise failures[0]

    async def amend(self, order: OrderRef, price: Decimal, quantity: Decimal) -> None:
        await self._post("orders/edit", {"id": order.exchange_id, "price_per_unit": price}, Priority.ORDER)

    async def read_orders(self, orders: Sequence[OrderRef]) -> list[OrderReport]:
        with wire.parsing_reply(TITLE):
            rows = await self._rows_by_id([order.exchange_id for order in orders if order.exchange_id])
            for order in orders:
                if order.exchange_id is None and order.client_id:
                    rows += await self._one_row({"client_order_id": order.client_id})
            return await self._reports(rows)

    async def open_orders(self, pairs: Collection[Pair]) -> OpenOrders:
        listings = (await self._venue.catalogue.get(RULES_MAX_AGE)).listings
        return await self._search.run(await self.balances(), listings.keys(), pairs)

    async def activity(self, cursor: str | None) -> Activity:
        """Return the orders that have new trades in the trade history, which covers all markets.

        The cursor is JSON: `since` is the exchange time in milliseconds to list trades from, and `seen` holds the ids
        of the trades from then on that are already handled.
        """
        await self._venue.catalogue.get(RULES_MAX_AGE)
        now = to_millis(self._server_clock.now())
        state: dict[str, Any] = json.loads(cursor) if cursor else {"since": now - _OVERLAP_MILLIS, "seen": []}
        with wire.parsing_reply(TITLE):
            trades = await self._trades(state["since"])
            seen = set(state["seen"])
            new = [trade for trade in trades if trade.id not in seen] if cursor else []
            reports = await self._reports(await self._rows_by_id(list(dict.fromkeys(t.order_id for t in new))))
        read_ids = {report.exchange_id for report in reports}
        lagging = [
            trade for trade in new if trade.order_id not in read_ids and now - trade.millis < _MAX_ORDER_LAG_MILLIS
        ]
        newest = max((trade.millis for trade in trades), default=0)
        since = max(state["since"], min([newest - _OVERLAP_MILLIS, *(trade.millis - 1 for trade in lagging)]))
        done = [trade.id for trade in trades if trade.millis >= since and trade not in lagging]
        return Activity(reports, json.dumps({"since": since, "seen": done}))

    async def stream(self) -> AsyncGenerator[Subscribed | OrderReport | Hint]:
        async with aclosing(private_events(self._stream_url, self._credentials)) as events:
            async for name, argument in events:
                if name == JOINED:
                    yield Subscribed()
                elif name in ("order-update", "trade-update"):
                    for item in await self._stream_items(name, argument):
                        yield item

    async def close(self) -> None:
        await self._rest.close()

    async def _stream_items(self, name: str, argument: Any) -> list[OrderReport | Hint]:
        """Convert a stream event to reports, or to hints where it is incomplete or unreadable."""
        try:
            if name == "trade-update":
                return [Hint(wire.identifier(row["o"])) for row in event_rows(argument)]
            return [
                Hint(wire.identifier(row["id"])) if parse.needs_trades(row) else await self._report(row)
                for row in event_rows(argument)
            ]
        except (*wire.MALFORMED, ExchangeError):
            return [Hint(None)]

    async def _listing_for_order(self, pair: Pair) -> parse.Listing:
        """Return a pair's listing. A failed look-up raises NotSent, not NoAnswer, since no order has been sent."""
        try:
            return await self._venue.listing(pair)
        except NoAnswer as error:
            raise NotSent(str(error)) from None

    def _placed_report(self, row: Any, pair: Pair) -> OrderReport:
        """Parse an order from the reply to placing it."""
        report = parse.order(row, pair, self._server_clock)
        # Report an incomplete fill as open, for a poll to finish. If its trades were read here, a failure of that
        # request would be mistaken for a failure to place the order.
        return replace(report, state=OrderStatus.OPEN, filled=ZERO) if parse.needs_trades(row) else report

    async def _cancel_batch(self, field: str, ids: Sequence[str]) -> list[ExchangeError]:
        """Request cancellation of one batch and return the failures. Only KeyRefused is raised."""
        try:
            if len(ids) == 1:
                await self._post("orders/cancel", {field: ids[0]}, Priority.ORDER)
            else:
                await self._post("orders/cancel_by_ids", {f"{field}s": ids}, Priority.ORDER)
        except KeyRefused:
            raise
        except ExchangeError as error:
            if len(ids) == 1 or not isinstance(error, Rejected):
                return [error]
            # One order that has just ended may get the whole batch refused, and must not keep the others open.
            return [failure for each in ids for failure in await self._cancel_batch(field, [each])]
        return []

    async def _one_row(self, query: dict[str, str]) -> list[Any]:
        return await self._rows_unless_refused("orders/status", query) or []

    async def _rows_unless_refused(self, route: str, fields: dict[str, Any]) -> list[Any] | None:
        """Return the order rows of a request, or None if CoinDCX refuses it for any reason but the key.

        How it refuses an unknown id or a closed market is not documented, and neither may hide other orders.
        """
        try:
            return parse.order_rows(await self._post(route, fields))
        except KeyRefused:
            raise
        except Rejected:
            return None

    async def _rows_by_id(self, ids: Sequence[str]) -> list[Any]:
        """Fetch orders in batches, and one by one where a batch is refused or comes back empty."""
        rows = []
        for start in range(0, len(ids), _BATCH_SIZE):
            batch = ids[start : start + _BATCH_SIZE]
            batch_rows = len(batch) > 1 and await self._rows_unless_refused("orders/status_multiple", {"ids": batch})
            if batch_rows:
                rows += batch_rows
                continue
            for exchange_id in batch:
                rows += await self._one_row({"id": exchange_id})
        return rows

    async def _report(self, row: Any) -> OrderReport:
        return parse.order(row, await self._venue.pair_named(row["market"]), self._server_clock)

    async def _reports(self, rows: Sequence[Any]) -> list[OrderReport]:
        """Parse order rows, reading the trade history for those whose fill is incomplete."""
        reports = []
        for row in rows:
            report = await self._report(row)
            if parse.needs_trades(row):
                created_at = wire.moment(row.get("created_at"))
                history = await self._trades(to_millis(created_at) - _OVERLAP_MILLIS if created_at else 0)
                report = _with_trades(report, [trade for trade in history if trade.order_id == report.exchange_id])
            reports.append(report)
        return reports

    async def _active_orders(self, pair: Pair) -> list[OrderReport]:
        market = (await self._venue.listing(pair)).name
        found: dict[str, Any] = {}
        with wire.parsing_reply(TITLE):
            while True:
                page = {"market": market, "page": len(found) // _ORDERS_PER_PAGE + 1, "size": _ORDERS_PER_PAGE}
                rows = await self._rows_unless_refused("orders/active_orders", page) or []
                count_before = len(found)
                found |= {wire.identifier(row["id"]): row for row in rows}
                if len(rows) < _ORDERS_PER_PAGE or len(found) == count_before:
                    return await self._reports(list(found.values()))

    async def _trades(self, since_millis: int) -> list[parse.Trade]:
        query: dict[str, Any] = {"from_timestamp": since_millis, "sort": "asc", "limit": _TRADES_PER_PAGE}
        found: dict[str, parse.Trade] = {}
        while True:
            rows = wire.rows(await self._post("orders/trade_history", query))
            count_before = len(found)
            found |= {trade.id: trade for trade in map(parse.trade, rows)}
            if len(rows) < _TRADES_PER_PAGE or len(found) == count_before:
                return [trade for trade in found.values() if trade.millis >= since_millis]
            query["from_id"] = rows[-1]["id"]


def _order_fields(plan: OrderPlan, listing: parse.Listing, client_id: str) -> dict[str, Any]:
    return {
        "market": listing.name,
        "side": plan.side.value,
        "order_type": "market_order" if plan.price is None else "limit_order",
        "total_quantity": plan.quantity,
        "client_order_id": client_id,
        **({} if plan.price is None else {"price_per_unit": plan.price}),
    }


def _with_trades(report: OrderReport, trades: Sequence[parse.Trade]) -> OrderReport:
    """Set a report's filled quantity and average price from its trades."""
    traded = sum((trade.quantity for trade in trades), ZERO)
    if not traded or traded < report.filled:
        # The trade history lags. A fill of known size is reported without its price. One of unknown size is left open,
        # so that it is read again.
        return report if report.filled else replace(report, state=OrderStatus.OPEN)
    value = sum((trade.quantity * trade.price for trade in trades), ZERO)
    return replace(report, filled=traded, average_price=value / traded)
