"""One Cobidex key's futures trading. It has no stream, and takes a repeated client id for a second order."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from typing import Any

from botsvc.common.clock import to_millis
from botsvc.common.throttle import Priority
from botsvc.domain.amounts import ZERO
from botsvc.domain.intents import ExitType, TimeInForce
from botsvc.domain.markets import Balance, Pair
from botsvc.domain.orders import OrderReport, OrderStatus, OrderType
from botsvc.domain.plans import OrderPlan
from botsvc.domain.positions import AccountPositions, MarginSettings, Position
from botsvc.exchanges import wire
from botsvc.exchanges.cobidex.futures import parse
from botsvc.exchanges.cobidex.futures.contracts import Contracts
from botsvc.exchanges.cobidex.futures.cursor import ACTIVE_MILLIS, PollCursor
from botsvc.exchanges.cobidex.futures.rest import FuturesRest, NoSuchRoute
from botsvc.exchanges.cobidex.rest import TITLE
from botsvc.exchanges.errors import KeyRefused, NoAnswer, NoSuchOrder, NotSent, Rejected, unsupported
from botsvc.exchanges.ports import Activity, OpenOrders, OrderRef
from botsvc.exchanges.server_clock import ServerClock

_TRADES = 1000
_CONTRACTS_A_SEARCH = 6


class FuturesSession:
    def __init__(self, rest: FuturesRest, contracts: Contracts, server_clock: ServerClock) -> None:
        self._rest = rest
        self._contracts = contracts
        self._server_clock = server_clock
        # Contracts in which an order of ours may have traded.
        self._expected: set[str] = set()
        # The funds held by orders; the contracts not searched since that changed; and whose turn it is.
        self._locked = ZERO
        self._unsearched: set[str] = set()
        self._turn = 0

    async def balances(self) -> list[Balance]:
        with wire.parsing_reply(TITLE):
            return parse.balances(await self._rest.get("account", Priority.LOOKUP))

    async def exposure(self) -> AccountPositions:
        data = await self._rest.get("account", Priority.LOOKUP)
        with wire.parsing_reply(TITLE):
            return parse.exposure(
                data, await self._contracts.by_name([name for _, name, _ in parse.position_rows(data)])
            )

    async def prepare(self, pair: Pair, terms: MarginSettings) -> None:
        held = [position.terms.leverage for position in (await self.exposure()).positions if position.ref.pair == pair]
        if terms.leverage is None or (held and set(held) == {terms.leverage}):
            return
        try:
            await self._rest.post(
                "edit_lever", {"contractName": (await self._contracts.of(pair)).name, "nowLevel": terms.leverage}
            )
        except NoSuchRoute as error:
            raise Rejected(
                f"{error} Set it in the app, and send “/leverage keep” to trade at whatever is set there."
            ) from None

    async def place(self, plan: OrderPlan, client_id: str, max_wait: float) -> OrderReport:
        try:
            contract = await self._contracts.of(plan.pair)
        except NoAnswer as error:
            raise NotSent(str(error)) from None
        volume = plan.quantity / contract.multiplier
        if contract.inverse or volume % 1 or plan.trigger or plan.price is None:
            raise unsupported(TITLE, "place that order safely")
        terms = plan.closes.terms if plan.closes else plan.financing.terms if plan.financing else MarginSettings()
        fields: dict[str, Any] = {
            "contractName": contract.name,
            "side": plan.side.upper(),
            "type": "LIMIT",
            "open": "CLOSE" if plan.closes else "OPEN",
            "positionType": parse.POSITION_TYPES[terms.mode],
            "volume": volume,
            "clientOrderId": client_id,
            "price": plan.price,
        }
        if time_in_force := plan.time_in_force or (TimeInForce.IOC if plan.style is OrderType.CROSSING else None):
            fields["timeInForce"] = parse.TIMES_IN_FORCE[time_in_force]
        self._expected.add(contract.name)
        data = await self._rest.post("order", fields, place_within=max_wait)
        with wire.parsing_reply(TITLE):
            order_id = wire.identifier(data["orderId"])
        return OrderReport(
            order_id, plan.pair, plan.side, plan.style, OrderStatus.OPEN, plan.quantity, plan.price, ZERO
        )

    async def cancel(self, order: OrderRef) -> None:
        await self._rest.post(
            "cancel", {"contractName": (await self._contracts.of(order.pair)).name, "orderId": order.exchange_id}
        )

    async def amend(self, order: OrderRef, price: Decimal, quantity: Decimal) -> None:
        raise unsupported(TITLE, "amend an order")

    async def change_margin(self, position: Position, amount: Decimal, max_wait: float) -> None:
        raise unsupported(TITLE, "add or remove margin")

    async def set_exit(self, position: Position, exit_: ExitType, price: Decimal) -> None:
        raise unsupported(TITLE, "hold a stop")

    async def read_orders(self, orders: Sequence[OrderRef]) -> list[OrderReport]:
        """An order with no id is looked for among its contract's open orders, and then in its trades."""
        found: dict[str, OrderReport] = {}
        for pair in {order.pair for order in orders}:
            contract, ids = (
                await self._contracts.of(pair),
                [order.exchange_id for order in orders if order.pair == pair],
            )
            if None in ids:
                self._expected.add(contract.name)
            if None in ids or len(ids) > 2:
                found |= {report.exchange_id: report for report in await self._open_in(contract)}
            for order_id in filter(None, ids):
                if order_id not in found:
                    found |= {report.exchange_id: report for report in await self._read(contract, order_id)}
        return list(found.values())

    async def open_orders(self, pairs: Collection[Pair]) -> OpenOrders:
        """An order that opens holds funds, and one that closes has a position."""
        account, contracts = await self._rest.get("account", Priority.POLL), await self._contracts.by_name()
        with wire.parsing_reply(TITLE):
            locked = sum((wire.amount(row.get("accountLock") or 0) for row in account["account"]), ZERO)
            names = {name for _, name, _ in parse.position_rows(account)}
        names |= {name for name, contract in contracts.items() if contract.market.pair in pairs}
        unsearched = (self._unsearched if locked == self._locked else set(contracts) if locked else set()) - names
        # One order can take another's place and hold just as much, so the search never quite ends.
        self._turn += 1
        names |= set(
            sorted(unsearched)[:_CONTRACTS_A_SEARCH]
            or (sorted(contracts)[self._turn % len(contracts) :][:1] if locked else ())
        )
        reports = [
            report for name in sorted(names & contracts.keys()) for report in await self._open_in(contracts[name])
        ]
        self._locked, self._unsearched = locked, unsearched - names
        return OpenOrders(reports, complete=not self._unsearched)

    async def activity(self, cursor: str | None) -> Activity:
        account, contracts = await self._rest.get("account", Priority.POLL), await self._contracts.by_name()
        now = to_millis(self._server_clock.now())
        trail, expected = PollCursor.from_json(cursor) if cursor else PollCursor(linked=now), set(self._expected)
        reports = []
        with wire.parsing_reply(TITLE):
            for name in trail.choose_contracts(account, contracts, expected, now):
                reports += await self._traded(contracts[name], trail, now, is_history=cursor is None)
        self._expected -= expected
        return Activity(reports, str(trail))

    async def close(self) -> None:
        await self._rest.close()

    async def _traded(
        self, contract: parse.Contract, trail: PollCursor, now: int, is_history: bool
    ) -> list[OrderReport]:
        last = trail.last_trade.get(contract.name)
        query: dict[str, str | int] = {} if last is None else {"fromId": last}
        trades = await self._list("myTrades", contract, limit=_TRADES, **query)
        numbered = sorted(((int(row.get("id") or row["tradeId"]), row) for row in trades), key=lambda each: each[0])
        reports: dict[str, OrderReport] = {}
        for number, row in numbered:
            if last is not None and number <= last:
                continue
            order_id = parse.own_order_id(row)
            if not is_history and (last is not None or int(row["time"]) >= trail.linked) and order_id not in reports:
                found = await self._read(contract, order_id)
                # An order that lags its trade is read at a later poll.
                if not (found and found[0].filled) and now - int(row["time"]) < ACTIVE_MILLIS:
                    trail.warm_until[contract.name] = now + ACTIVE_MILLIS
                    break
                reports |= {report.exchange_id: report for report in found}
            if order_id in reports and row.get("fee") is not None:
                reports[order_id] = replace(
                    reports[order_id], fee=trail.add_fee(order_id, abs(wire.amount(row["fee"])))
                )
            trail.last_trade[contract.name] = number
        return list(reports.values())

    async def _read(self, contract: parse.Contract, order_id: str) -> list[OrderReport]:
        with suppress(NoSuchOrder), wire.parsing_reply(TITLE):
            data = await self._rest.get("order", Priority.LOOKUP, contractName=contract.name, orderId=order_id)
            return [parse.order(row, contract, self._server_clock) for row in parse.order_rows(data)]
        return []

    async def _open_in(self, contract: parse.Contract) -> list[OrderReport]:
        with wire.parsing_reply(TITLE):
            return [parse.order(row, contract, self._server_clock) for row in await self._list("openOrders", contract)]

    async def _list(self, route: str, contract: parse.Contract, **query: str | int) -> list[Any]:
        try:
            return parse.order_rows(await self._rest.get(route, Priority.POLL, contractName=contract.name, **query))
        except KeyRefused:
            raise
        except Rejected:
            # A contract that is closed must not hide the others.
            if contract.market.active:
                raise
            return []
