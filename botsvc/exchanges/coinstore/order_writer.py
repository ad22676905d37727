"""Places and cancels Coinstore orders, singly or in batches."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from botsvc.common.clock import to_millis
from botsvc.common.throttle import Priority
from botsvc.domain.amounts import ZERO, plain
from botsvc.domain.intents import TimeInForce
from botsvc.domain.markets import Pair, Side
from botsvc.domain.orders import OrderReport, OrderStatus, OrderType
from botsvc.domain.plans import OrderPlan
from botsvc.exchanges import wire
from botsvc.exchanges.coinstore.limits import CANCELLING
from botsvc.exchanges.coinstore.rest import TITLE, Rest
from botsvc.exchanges.coinstore.timestamps import OrderTimestamps
from botsvc.exchanges.coinstore.venue import SpotVenue
from botsvc.exchanges.errors import ExchangeError, NoAnswer, NotSent, Rejected, unsupported
from botsvc.exchanges.ports import OrderRef
from botsvc.exchanges.server_clock import ServerClock

# Neither batch size is published. An ordinary account may have at most 50 open orders.
BATCH_SIZE = 20
_CANCEL_BATCH_SIZE = 50


class OrderWriter:
    """Sends one account's orders and cancellations."""

    def __init__(self, rest: Rest, venue: SpotVenue, server_clock: ServerClock, timestamps: OrderTimestamps) -> None:
        self._rest = rest
        self._venue = venue
        self._server_clock = server_clock
        self._timestamps = timestamps

    async def place(self, plan: OrderPlan, client_id: str, max_wait: float) -> OrderReport:
        data = await self._send("place", {client_id: plan}, _order_fields(plan, client_id), max_wait)
        with wire.parsing_reply(TITLE):
            return _accepted(data, plan, client_id)

    async def place_many(
        self, plans: Mapping[str, OrderPlan], max_wait: float
    ) -> dict[str, OrderReport | ExchangeError]:
        """Place one market's orders in one request, and return a report or an error for each client id."""
        if len(plans) > BATCH_SIZE or len({plan.pair for plan in plans.values()}) != 1:
            raise Rejected(f"A batch on {TITLE} is 1 to {BATCH_SIZE} orders in one market.")
        orders = [_order_fields(plan, client_id) for client_id, plan in plans.items()]
        data = await self._send("placeBatch", plans, {"orders": orders}, max_wait)
        with wire.parsing_reply(TITLE):
            rows = _by_client_id(wire.rows(data), list(plans))
        return {client_id: self._outcome(rows.get(client_id), plan, client_id) for client_id, plan in plans.items()}

    async def cancel(self, order: OrderRef) -> None:
        if order.exchange_id is None:
            await self.cancel_many([order])
        else:
            await self._cancel("cancel", order.pair, {"ordId": _wire_id(order.exchange_id)})

    async def cancel_many(self, orders: Sequence[OrderRef]) -> None:
        """Request cancellation in batches by market, and raise the first failure only after trying every batch."""
        batches: dict[tuple[Pair, str, str], list[int | str]] = defaultdict(list)
        for order in orders:
            if order.exchange_id:
                batches[order.pair, "cancelBatch", "orderIds"].append(_wire_id(order.exchange_id))
            elif order.client_id:
                batches[order.pair, "cancelBatchByClOrdId", "clientOrderIds"].append(order.client_id)
        failures = []
        for (pair, route, field), ids in batches.items():
            for start in range(0, len(ids), _CANCEL_BATCH_SIZE):
                try:
                    await self._cancel(route, pair, {field: ids[start : start + _CANCEL_BATCH_SIZE]})
                except ExchangeError as error:
                    failures.append(error)
        if failures:
            raise failures[0]

    async def _send(self, route: str, plans: Mapping[str, OrderPlan], fields: dict[str, Any], max_wait: float) -> Any:
        """Send an order request at most once, with a timestamp that later identifies its orders as ours."""
        try:
            symbol = (await self._venue.listing(next(iter(plans.values())).pair)).symbol
        except NoAnswer as error:
            raise NotSent(str(error)) from None

        def stamped() -> dict[str, Any]:
            stamp = self._timestamps.issue(plans, to_millis(self._server_clock.now()))
            return {"symbol": symbol, **fields, "timestamp": stamp}

        return await self._rest.place(f"trade/order/{route}", stamped, max_wait)

    async def _cancel(self, route: str, pair: Pair, id_fields: dict[str, Any]) -> None:
        fields = {"symbol": (await self._venue.listing(pair)).symbol, **id_fields}
        await self._rest.post(f"trade/order/{route}", fields, Priority.ORDER, CANCELLING)

    def _outcome(self, row: Any, plan: OrderPlan, client_id: str) -> OrderReport | ExchangeError:
        try:
            if code := int(row.get("errno") or 0):
                return self._rest.error(str(code), row.get("errMsg"))
            return _accepted(row, plan, client_id)
        except wire.MALFORMED:
            return NoAnswer(f"{TITLE}'s reply did not say what became of this order.")


def _order_fields(plan: OrderPlan, client_id: str) -> dict[str, str]:
    if plan.trigger or plan.peg is not None:
        raise unsupported(TITLE, "place a stop or pegged order")
    fields = {"clOrdId": client_id, "side": plan.side.upper()}
    if plan.price is not None:
        time_in_force = plan.time_in_force or (TimeInForce.IOC if plan.style is OrderType.CROSSING else None)
        return fields | {
            "ordType": "POST_ONLY" if time_in_force is TimeInForce.POST_ONLY else "LIMIT",
            "timeInForce": time_in_force.upper() if time_in_force in (TimeInForce.IOC, TimeInForce.FOK) else "GTC",
            "ordPrice": plain(plan.price),
            "ordQty": plain(plan.quantity),
        }
    if plan.time_in_force not in (None, TimeInForce.IOC):
        raise unsupported(TITLE, f"make a market order {plan.time_in_force.words}")
    if plan.side is Side.SELL:
        return fields | {"ordType": "MARKET", "ordQty": plain(plan.quantity)}
    if plan.spend is None:
        raise Rejected(f"A market buy on {TITLE} names the {plan.pair.quote} to spend, and this one names only coins.")
    return fields | {"ordType": "MARKET", "ordAmt": plain(plan.spend)}


def _accepted(data: Any, plan: OrderPlan, client_id: str) -> OrderReport:
    """Build the report of an accepted order.

    The reply holds only an id, so the order counts as open until the stream or a poll says more.
    """
    order_id = wire.identifier(data.get("ordId") or data["order_id"])
    quantity = ZERO if plan.spend else plan.quantity
    return OrderReport(
        order_id,
        plan.pair,
        plan.side,
        plan.style,
        OrderStatus.OPEN,
        quantity,
        plan.price,
        ZERO,
        client_id=client_id,
        spend=plan.spend,
    )


def _by_client_id(rows: list[Any], client_ids: list[str]) -> dict[str, Any]:
    """Match the rows of a batch reply to client ids.

    A refusal may not name its order. Its position identifies it, provided that every other row is in the position in
    which it was sent.
    """
    names = [row.get("clOrdId") for row in rows]
    if len(rows) == len(client_ids) and all(
        not name or name == sent for name, sent in zip(names, client_ids, strict=True)
    ):
        return dict(zip(client_ids, rows, strict=True))
    return dict(zip(names, rows, strict=True))


def _wire_id(exchange_id: str) -> int | str:
    return int(exchange_id) if exchange_id.isdecimal() else exchange_id
