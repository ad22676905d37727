"""Futures trading on Cobidex with one API key."""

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

_TRADES_PER_REQUEST = 1000
_CONTRACTS_PER_SEARCH = 6


class FuturesSession:
    """The perpetuals `Session` for one Cobidex key.

    There is no stream, and Cobidex treats a repeated client id as a second order.
    """

    def __init__(self, rest: FuturesRest, contracts: Contracts, server_clock: ServerClock) -> None:
        self._rest = rest
        self._contracts = contracts
        self._server_clock = server_clock
        # Contracts in which an order of ours may have traded.
        self._expected: set[str] = set()
        # The state of the open-order search: the funds locked by orders, the contracts not searched since that amount
        # changed, and a counter that rotates through all contracts.
        self._locked = ZERO
        self._unsearched: set[str] = set()
        self._rotation = 0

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
        """Set the leverage, unless the pair's open positions already have it. Each order carries its margin mode."""
        leverages = [
            position.terms.leverage for position in (await self.exposure()).positions if position.ref.pair == pair
        ]
        if terms.leverage is None or (leverages and set(leverages) == {terms.leverage}):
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
        settings = plan.closes.terms if plan.closes else plan.financing.terms if plan.financing else MarginSettings()
        fields: dict[str, Any] = {
            "contractName": contract.name,
            "side": plan.side.upper(),
            "type": "LIMIT",
            "open": "CLOSE" if plan.closes else "OPEN",
            "positionType": parse.POSITION_TYPES[settings.mode],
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
        """Return reports of these orders.

        For an order with no exchange id, return all of its contract's open orders, and have the next poll read that
        contract's trades.
        """
        found: dict[str, OrderReport] = {}
        for pair in {order.pair for order in orders}:
            contract, ids = (
                await self._contracts.of(pair),
                [order.exchange_id for order in orders if order.pair == pair],
            )
            if None in ids:
                self._expected.add(contract.name)
            if None in ids or len(ids) > 2:
                found |= {report.exchange_id: report for report in await self._open_orders_in(contract)}
            for order_id in filter(None, ids):
                if order_id not in found:
                    found |= {report.exchange_id: report for report in await self._read_order(contract, order_id)}
        return list(found.values())

    async def open_orders(self, pairs: Collection[Pair]) -> OpenOrders:
        """Search for open orders, which Cobidex lists one contract at a time.

        A closing order has a position, so contracts with a position are always read, as are `pairs`. An opening order
        locks funds, so while any are locked the other contracts are searched too, a few per call.
        """
        account, contracts = await self._rest.get("account", Priority.POLL), await self._contracts.by_name()
        with wire.parsing_reply(TITLE):
            locked = sum((wire.amount(row.get("accountLock") or 0) for row in account["account"]), ZERO)
            names = {name for _, name, _ in parse.position_rows(account)}
        names |= {name for name, contract in contracts.items() if contract.market.pair in pairs}
        unsearched = (self._unsearched if locked == self._locked else set(contracts) if locked else set()) - names
        # One order can replace another and lock the same amount, so keep checking one contract per call.
        self._rotation += 1
        names |= set(
            sorted(unsearched)[:_CONTRACTS_PER_SEARCH]
            or (sorted(contracts)[self._rotation % len(contracts) :][:1] if locked else ())
        )
        reports = [
            report
            for name in sorted(names & contracts.keys())
            for report in await self._open_orders_in(contracts[name])
        ]
        self._locked, self._unsearched = locked, unsearched - names
        return OpenOrders(reports, complete=not self._unsearched)

    async def activity(self, cursor: str | None) -> Activity:
        account, contracts = await self._rest.get("account", Priority.POLL), await self._contracts.by_name()
        now = to_millis(self._server_clock.now())
        state, expected = PollCursor.from_json(cursor) if cursor else PollCursor(linked=now), set(self._expected)
        reports = []
        with wire.parsing_reply(TITLE):
            for name in state.choose_contracts(account, contracts, expected, now):
                reports += await self._traded_orders(contracts[name], state, now, is_first_poll=cursor is None)
        self._expected -= expected
        return Activity(reports, str(state))

    async def close(self) -> None:
        await self._rest.close()

    async def _traded_orders(
        self, contract: parse.Contract, cursor: PollCursor, now: int, is_first_poll: bool
    ) -> list[OrderReport]:
        """Return the orders that have new trades in a contract, and advance the cursor past those trades.

        On the first poll, only the cursor moves.
        """
        last_id = cursor.last_trade.get(contract.name)
        query: dict[str, str | int] = {} if last_id is None else {"fromId": last_id}
        trades = await self._list("myTrades", contract, limit=_TRADES_PER_REQUEST, **query)
        numbered = sorted(((int(row.get("id") or row["tradeId"]), row) for row in trades), key=lambda each: each[0])
        reports: dict[str, OrderReport] = {}
        for trade_id, row in numbered:
            if last_id is not None and trade_id <= last_id:
                continue
            order_id = parse.own_order_id(row)
            if (
                not is_first_poll
                and (last_id is not None or int(row["time"]) >= cursor.linked)
                and order_id not in reports
            ):
                found = await self._read_order(contract, order_id)
                # The order does not show this trade yet, so read it again at a later poll.
                if not (found and found[0].filled) and now - int(row["time"]) < ACTIVE_MILLIS:
                    cursor.warm_until[contract.name] = now + ACTIVE_MILLIS
                    break
                reports |= {report.exchange_id: report for report in found}
            if order_id in reports and row.get("fee") is not None:
                reports[order_id] = replace(
                    reports[order_id], fee=cursor.add_fee(order_id, abs(wire.amount(row["fee"])))
                )
            cursor.last_trade[contract.name] = trade_id
        return list(reports.values())

    async def _read_order(self, contract: parse.Contract, order_id: str) -> list[OrderReport]:
        """Fetch one order. The list is empty if Cobidex does not know it."""
        with suppress(NoSuchOrder), wire.parsing_reply(TITLE):
            data = await self._rest.get("order", Priority.LOOKUP, contractName=contract.name, orderId=order_id)
            return [parse.order(row, contract, self._server_clock) for row in parse.order_rows(data)]
        return []

    async def _open_orders_in(self, contract: parse.Contract) -> list[OrderReport]:
        with wire.parsing_reply(TITLE):
            return [parse.order(row, contract, self._server_clock) for row in await self._list("openOrders", contract)]

    async def _list(self, route: str, contract: parse.Contract, **query: str | int) -> list[Any]:
        try:
            return parse.order_rows(await self._rest.get(route, Priority.POLL, contractName=contract.name, **query))
        except KeyRefused:
            raise
        except Rejected:
            # A refusal for a closed contract must not hide the other contracts.
            if contract.market.active:
                raise
            return []
