"""Futures trading on CoinDCX with one API key."""

from collections.abc import AsyncGenerator, Collection, Sequence
from contextlib import aclosing, suppress
from dataclasses import replace
from datetime import datetime
from decimal import Decimal
from typing import Any

from botsvc.common.throttle import Priority
from botsvc.domain.amounts import ZERO, plain
from botsvc.domain.funds import FundingPayment
from botsvc.domain.intents import ExitType, MarginMode, TimeInForce
from botsvc.domain.market_data import PerpetualStatistics
from botsvc.domain.markets import Balance, MarketKind, Pair, Side
from botsvc.domain.orders import OrderPurpose, OrderReport, OrderStatus, OrderType
from botsvc.domain.plans import OrderPlan
from botsvc.domain.positions import AccountPositions, MarginSettings, Position, PositionRef
from botsvc.exchanges import wire
from botsvc.exchanges.coindcx.futures import funding, parse
from botsvc.exchanges.coindcx.futures.orders import BOTH_MARGINS, OrderList
from botsvc.exchanges.coindcx.futures.venue import FuturesVenue, name_of
from botsvc.exchanges.coindcx.paging import PAGE_SIZE, fetch_all_pages
from botsvc.exchanges.coindcx.rest import TITLE, Rest
from botsvc.exchanges.coindcx.stream import JOINED, event_rows, private_events
from botsvc.exchanges.coindcx.transfers import send_transfer
from botsvc.exchanges.errors import ExchangeError, Rejected, unsupported
from botsvc.exchanges.ports import Activity, Credentials, Hint, OpenOrders, OrderRef, Subscribed
from botsvc.exchanges.server_clock import ServerClock
from botsvc.exchanges.transport import exchange_error_text

# The source and destination wallets, keyed by the kind of market that the funds go to.
_WALLETS = {MarketKind.PERPETUAL: ("spot", "futures"), MarketKind.SPOT: ("futures", "spot")}


class FuturesSession:
    """The perpetuals `Session` for one CoinDCX key, with wallet transfers and a private stream."""

    def __init__(
        self, credentials: Credentials, rest: Rest, venue: FuturesVenue, server_clock: ServerClock, stream_url: str
    ) -> None:
        self._credentials = credentials
        self._rest = rest
        self._venue = venue
        self._server_clock = server_clock
        self._stream_url = stream_url
        # The positions that had a stop-loss or take-profit when last read. If one drops out, that may have triggered.
        self._protected: set[PositionRef] = set()
        self._orders = OrderList(self._poll, server_clock)

    async def balances(self) -> list[Balance]:
        with wire.parsing_reply(TITLE):
            return parse.wallets(await self._call("wallets", {}, Priority.LOOKUP, method="GET"))

    async def exposure(self) -> AccountPositions:
        with wire.parsing_reply(TITLE):
            rows = await self._position_rows()
            positions = list(filter(None, map(parse.position, rows)))
        protected = {position.ref for position in positions if position.bracket}
        self._orders.needs_deep_scan |= bool(self._protected - protected)
        self._protected, pool = protected, None
        # A failure to read the cross pool or a conversion rate must not hide the positions themselves.
        if any(position.terms.mode is MarginMode.CROSS for position in positions):
            with suppress(ExchangeError), wire.parsing_reply(TITLE):
                details = await self._call("positions/cross_margin_details", {}, Priority.LOOKUP, method="GET")
                pool = parse.cross_pool(details)
        for index, position in enumerate(positions):
            if position.rate is None:
                with suppress(ExchangeError):
                    positions[index] = replace(position, rate=await self._venue.rate(position.terms.currency))
        return AccountPositions(tuple(positions), pool, idle_terms=frozenset(parse.idle_terms(rows)))

    async def statistics(self, pair: Pair) -> PerpetualStatistics:
        route = f"/api/v1/derivatives/futures/data/stats?pair={name_of(pair)}"
        return await self._venue.read_statistics(pair, self._rest.signed(self._credentials, route, {}, Priority.LOOKUP))

    async def prepare(self, pair: Pair, terms: MarginSettings) -> None:
        current = await self._current_settings(pair, terms.currency)
        # A pair that was never traded has no row, and its default mode is not documented.
        if terms.currency == pair.quote and (current is None or current.mode is not terms.mode):
            margin_type = "crossed" if terms.mode is MarginMode.CROSS else "isolated"
            try:
                await self._call("positions/margin_type", {"pair": name_of(pair), "margin_type": margin_type})
            except Rejected:
                if (
                    current := await self._current_settings(pair, terms.currency)
                ) is None or current.mode is not terms.mode:
                    raise
        fields = {"pair": name_of(pair), "margin_currency_short_name": terms.currency}
        if terms.leverage not in (None, current and current.leverage):
            await self._call("positions/update_leverage", fields | {"leverage": plain(terms.leverage or ZERO)})

    async def place(self, plan: OrderPlan, client_id: str, max_wait: float) -> OrderReport:
        # A market order cannot be reduce-only; this route is the one way to close at market.
        if plan.closes and plan.price is None:
            return await self._exit(plan, plan.closes, max_wait)
        data = await self._call("orders/create", {"order": _order_fields(plan)}, place_within=max_wait)
        with wire.parsing_reply(TITLE):
            return parse.order(wire.rows(data)[0], self._server_clock)

    async def cancel(self, order: OrderRef) -> None:
        if (order.exchange_id or "").startswith(parse.GROUP_PREFIX):
            raise Rejected(f"{TITLE} cannot cancel an exit that is under way.")
        await self._call("orders/cancel", {"id": order.exchange_id})

    async def amend(self, order: OrderRef, price: Decimal, quantity: Decimal) -> None:
        await self._call("orders/edit", {"id": order.exchange_id, "price": price, "total_quantity": quantity})

    async def change_margin(self, position: Position, amount: Decimal, max_wait: float) -> None:
        route = "positions/add_margin" if amount > 0 else "positions/remove_margin"
        await self._call(route, {"id": position.exchange_id, "amount": abs(amount)}, place_within=max_wait)

    async def set_exit(self, position: Position, exit_: ExitType, price: Decimal) -> None:
        with wire.parsing_reply(TITLE):
            # CoinDCX refuses a second exit of the same type, so cancel the old one first.
            if exit_ in position.bracket:
                for row in await self._orders.open_rows(position.ref.side.opposite):
                    is_same_position = (
                        parse.pair(row["pair"]) == position.ref.pair and parse.terms(row).currency == position.ref.tag
                    )
                    if is_same_position and parse.exit_of(row) is exit_:
                        await self._call("orders/cancel", {"id": row["id"]})
            exit_order = {"stop_price": plain(price), "order_type": parse.EXIT_TYPES[exit_]}
            result = (await self._call("positions/create_tpsl", {"id": position.exchange_id, exit_: exit_order}))[exit_]
            if result.get("success") is False or "id" not in result:
                raise Rejected(exchange_error_text(TITLE, result.get("error") or "it was not set", self._credentials))

    async def transfer(self, asset: str, amount: Decimal, to: MarketKind, max_wait: float) -> None:
        if to not in _WALLETS:
            raise unsupported(TITLE, f"move funds to a wallet for {to.markets}")
        if asset not in (margins := self._venue.traits.margins):
            raise Rejected(f"{TITLE}'s futures wallets hold only {' and '.join(margins)}.")
        source, target = _WALLETS[to]
        fields = {
            "source_wallet_type": source,
            "destination_wallet_type": target,
            "currency_short_name": asset,
            "amount": amount,
        }
        await send_transfer(self._rest, self._credentials, "transfer", fields, max_wait, "a key of the main account")

    async def funding(self, since: datetime) -> list[FundingPayment]:
        """Return the funding payments since a time, oldest first.

        A closed position keeps its row and its id, so its payments are found too.
        """
        with wire.parsing_reply(TITLE):
            ids = [wire.identifier(row["id"]) for row in await self._position_rows(Priority.POLL)]
            return await funding.payments(self._poll, ids, since, self._server_clock)

    async def read_orders(self, orders: Sequence[OrderRef]) -> list[OrderReport]:
        return await self._orders.read(orders)

    async def open_orders(self, pairs: Collection[Pair]) -> OpenOrders:
        return OpenOrders(
            [each for each in await self._orders.open() if not each.exchange_id.startswith(parse.GROUP_PREFIX)]
        )

    async def activity(self, cursor: str | None) -> Activity:
        return await self._orders.activity(cursor)

    async def stream(self) -> AsyncGenerator[Subscribed | OrderReport | Hint]:
        async with aclosing(private_events(self._stream_url, self._credentials)) as events:
            async for name, argument in events:
                if name == JOINED:
                    yield Subscribed()
                elif name == "df-position-update":
                    yield Hint(None)
                elif name == "df-order-update":
                    for item in self._stream_items(argument):
                        yield item

    async def close(self) -> None:
        await self._rest.close()

    def _stream_items(self, argument: Any) -> list[OrderReport | Hint]:
        """Convert an order event to reports.

        One part of a split order, or a fill with no price, is incomplete, so it becomes a hint to poll.
        """
        try:
            reports = parse.orders(event_rows(argument), self._server_clock)
        except wire.MALFORMED:
            return [Hint(None)]
        return [
            Hint(None)
            if each.exchange_id.startswith(parse.GROUP_PREFIX) or (each.filled and not each.average_price)
            else each
            for each in reports
        ]

    async def _exit(self, plan: OrderPlan, position: Position, max_wait: float) -> OrderReport:
        """Close a whole position at market, and return an open report under the id of the exit's order group."""
        if plan.quantity != position.quantity:
            raise Rejected(f"{TITLE} closes only a whole position at market.")
        data = await self._call("positions/exit", {"id": position.exchange_id}, place_within=max_wait)
        with wire.parsing_reply(TITLE):
            group = parse.GROUP_PREFIX + wire.identifier(data["data"]["group_id"])
        return OrderReport(
            group,
            plan.pair,
            plan.side,
            OrderType.MARKET,
            OrderStatus.OPEN,
            plan.quantity,
            None,
            ZERO,
            role=OrderPurpose.CLOSE,
        )

    async def _current_settings(self, pair: Pair, currency: str) -> MarginSettings | None:
        """Fetch a pair's current margin settings in one currency, or None if it has no position row."""
        with wire.parsing_reply(TITLE):
            settings = [parse.terms(row) for row in await self._position_rows() if row["pair"] == name_of(pair)]
        return next((each for each in settings if each.currency == currency), None)

    async def _position_rows(self, priority: Priority = Priority.LOOKUP) -> list[Any]:
        query = {"size": str(PAGE_SIZE)} | BOTH_MARGINS
        return await fetch_all_pages(lambda number: self._call("positions", query | {"page": str(number)}, priority))

    async def _poll(self, route: str, fields: dict[str, Any]) -> Any:
        return await self._call(route, fields, Priority.POLL)

    async def _call(
        self, route: str, fields: dict[str, Any], priority: Priority = Priority.ORDER, **options: Any
    ) -> Any:
        return await self._rest.signed(self._credentials, f"derivatives/futures/{route}", fields, priority, **options)


def _time_in_force(plan: OrderPlan) -> str | None:
    time_in_force = plan.time_in_force or (TimeInForce.IOC if plan.style is OrderType.CROSSING else None)
    if time_in_force is None or plan.price is None:
        return None
    if time_in_force not in parse.TIMES_IN_FORCE:
        raise unsupported(TITLE, f"place an order that is {time_in_force.words}")
    return parse.TIMES_IN_FORCE[time_in_force]


def _order_fields(plan: OrderPlan) -> dict[str, Any]:
    settings = plan.closes.terms if plan.closes else plan.financing.terms if plan.financing else MarginSettings()
    kind = "market" if plan.price is None else "limit"
    # A stop triggers in the order's direction (above the market for a buy), and a take-profit in the other.
    trigger_kind = "stop" if plan.trigger_is_above == (plan.side is Side.BUY) else "take_profit"
    fields = {
        "side": plan.side.value,
        "pair": name_of(plan.pair),
        "order_type": f"{trigger_kind}_{kind}" if plan.trigger else f"{kind}_order",
        "price": plan.price,
        "stop_price": plan.trigger,
        "total_quantity": plan.quantity,
        "leverage": settings.leverage,
        "notification": "no_notification",
        "margin_currency_short_name": settings.currency,
        "time_in_force": _time_in_force(plan),
        "reduce_only": True if plan.closes else None,
        # Attach the bracket to the order too, so that a fill while the service is down is still protected.
        **({} if plan.trigger else {f"{exit_}_price": price for exit_, price in plan.bracket.items()}),
    }
    return {name: value for name, value in fields.items() if value is not None}
