"""Margin trading on CoinDCX with one API key."""

import json
from collections.abc import Awaitable, Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from typing import Any

from botsvc.common.throttle import Priority
from botsvc.domain.intents import ExitType
from botsvc.domain.markets import Balance, MarketKind, Pair, Side
from botsvc.domain.orders import OrderReport, OrderStatus
from botsvc.domain.plans import OrderPlan
from botsvc.domain.positions import AccountPositions, MarginSettings, Position
from botsvc.exchanges import wire
from botsvc.exchanges.coindcx.futures.parse import millis
from botsvc.exchanges.coindcx.margin import parse
from botsvc.exchanges.coindcx.margin.venue import spot_pair
from botsvc.exchanges.coindcx.rest import TITLE, Rest
from botsvc.exchanges.coindcx.spot.venue import SpotVenue
from botsvc.exchanges.errors import NoAnswer, NoSuchOrder, NotSent, unsupported
from botsvc.exchanges.ports import Activity, Credentials, OpenOrders, OrderRef
from botsvc.exchanges.server_clock import ServerClock

_LIVE_STATUSES = "init,open,partial_entry,partial_close,triggered"
_PAGE_SIZE = 200
_OVERLAP_MILLIS = 60_000


class MarginSession:
    """The margin `Session` for one CoinDCX key. Margin orders have no client id and no stream."""

    def __init__(
        self,
        credentials: Credentials,
        rest: Rest,
        spot: SpotVenue,
        server_clock: ServerClock,
        spot_balances: Callable[[], Awaitable[list[Balance]]],
    ) -> None:
        self._credentials = credentials
        self._rest = rest
        self._spot = spot
        self._server_clock = server_clock
        self._spot_balances = spot_balances

    async def balances(self) -> list[Balance]:
        return await self._spot_balances()

    async def exposure(self) -> AccountPositions:
        with wire.parsing_reply(TITLE):
            positions = [
                parse.position(row, await self._pair(row)) for row in await self._rows(_LIVE_STATUSES, Priority.LOOKUP)
            ]
        return AccountPositions(tuple(filter(None, positions)))

    async def prepare(self, pair: Pair, terms: MarginSettings) -> None:
        """Do nothing: each margin order carries its own leverage."""

    async def place(self, plan: OrderPlan, client_id: str, max_wait: float) -> OrderReport:
        if plan.closes:
            if plan.quantity != plan.closes.quantity:
                raise unsupported(TITLE, "close part of a margin order")
            await self._call("exit", {"id": plan.closes.exchange_id}, place_within=max_wait)
            return parse.exit_report(plan.closes.exchange_id, plan.pair, plan.side, plan.quantity)
        try:
            listing = await self._spot.listing(spot_pair(plan.pair))
        except NoAnswer as error:
            raise NotSent(str(error)) from None
        trigger_type = "stop_limit" if plan.trigger_is_above == (plan.side is Side.BUY) else "take_profit"
        fields = {
            "market": listing.name,
            "ecode": listing.ecode,
            "side": plan.side.value,
            "order_type": trigger_type if plan.trigger else "limit_order" if plan.price else "market_order",
            "quantity": plan.quantity,
            "price": plan.price,
            "stop_price": plan.trigger,
            "leverage": plan.financing and plan.financing.terms.leverage,
            "target_price": plan.bracket.get(ExitType.TAKE_PROFIT),
            "trailing_sl": plan.trail is not None,
        }
        data = await self._call(
            "create", {name: value for name, value in fields.items() if value}, place_within=max_wait
        )
        with wire.parsing_reply(TITLE):
            return next(parse.reports(wire.rows(data)[0], plan.pair, self._server_clock))

    async def cancel(self, order: OrderRef) -> None:
        await self._call("cancel", {"id": order.exchange_id})

    async def amend(self, order: OrderRef, price: Decimal, quantity: Decimal) -> None:
        raise unsupported(TITLE, "amend a margin order's entry")

    async def change_margin(self, position: Position, amount: Decimal, max_wait: float) -> None:
        route = "add_margin" if amount > 0 else "remove_margin"
        await self._call(route, {"id": position.exchange_id, "amount": abs(amount)}, place_within=max_wait)

    async def set_exit(self, position: Position, exit_: ExitType, price: Decimal) -> None:
        if exit_ is ExitType.TAKE_PROFIT:
            await self._call("edit_target", {"id": position.exchange_id, "target_price": price})
        else:
            route = "edit_trailing_sl" if position.trailing else "edit_sl"
            await self._call(route, {"id": position.exchange_id, "sl_price": price})

    async def read_orders(self, orders: Sequence[OrderRef]) -> list[OrderReport]:
        wanted = {order.exchange_id for order in orders if order.exchange_id}
        with wire.parsing_reply(TITLE):
            rows = await self._rows_by_id({each.removesuffix(parse.EXIT_SUFFIX) for each in wanted})
            return [report for report in await self._reports(rows) if report.exchange_id in wanted]

    async def open_orders(self, pairs: Collection[Pair]) -> OpenOrders:
        with wire.parsing_reply(TITLE):
            return OpenOrders(
                [
                    each
                    for each in await self._reports(await self._rows(_LIVE_STATUSES))
                    if each.state is OrderStatus.OPEN
                ]
            )

    async def activity(self, cursor: str | None) -> Activity:
        """Return the entries and exits of the margin orders that changed since the cursor.

        Orders that were live at the last poll are also read by id, since they may be too old for the list of the
        newest. The cursor is JSON: `live` holds their ids, `since` is the update time to report from, and `linked` is
        the newest update time when the account was connected. Times are the exchange's, in milliseconds.
        """
        state = json.loads(cursor) if cursor else None
        with wire.parsing_reply(TITLE):
            rows = await self._rows(None)
            if state is None:
                rows += await self._rows(_LIVE_STATUSES)
                connected_at = since = max(map(millis, rows), default=0)
            else:
                rows += await self._rows_by_id(set(state["live"]) - {row["id"] for row in rows})
                connected_at, since = state["linked"], state["since"]
            # Skip the entries of orders created before the account was connected. Their exits, which have other ids,
            # are still reported.
            old_ids = {row["id"] for row in rows if millis(row, "created_at") <= connected_at}
            changed = await self._reports([row for row in rows if millis(row) > since])
            live = sorted({row["id"] for row in rows if row["status"] in _LIVE_STATUSES.split(",")})
            since = max(since, max(map(millis, rows), default=0) - _OVERLAP_MILLIS)
        reports = [report for report in changed if report.exchange_id not in old_ids]
        return Activity(reports, json.dumps({"linked": connected_at, "since": since, "live": live}))

    async def close(self) -> None:
        await self._rest.close()

    async def _rows(self, statuses: str | None, priority: Priority = Priority.POLL) -> list[Any]:
        """Fetch every order in these comma-separated statuses or, for None, the newest page of all orders."""
        found: dict[str, Any] = {}
        while True:
            query = {
                "size": _PAGE_SIZE,
                "page": len(found) // _PAGE_SIZE + 1,
                **({"status": statuses} if statuses else {}),
            }
            page, count_before = wire.rows(await self._call("fetch_orders", query, priority)), len(found)
            found |= {row["id"]: row for row in page}
            if statuses is None or len(page) < _PAGE_SIZE or len(found) == count_before:
                return list(found.values())

    async def _rows_by_id(self, ids: Collection[str]) -> list[Any]:
        rows = []
        for order_id in ids:
            with suppress(NoSuchOrder):
                rows += wire.rows(await self._call("order", {"id": order_id}, Priority.POLL))
        return rows

    async def _reports(self, rows: Sequence[Any]) -> list[OrderReport]:
        reports: list[OrderReport] = []
        for row in sorted(rows, key=millis):
            reports += parse.reports(row, await self._pair(row), self._server_clock)
        return reports

    async def _pair(self, row: Any) -> Pair:
        return replace(await self._spot.pair_named(row["market"]), kind=MarketKind.MARGIN)

    async def _call(
        self, route: str, fields: dict[str, Any], priority: Priority = Priority.ORDER, **options: Any
    ) -> Any:
        return await self._rest.signed(self._credentials, f"margin/{route}", fields, priority, **options)
