"""Spot trading, deposits and withdrawal records on Coinstore with one API key."""

import math
import time
from collections.abc import AsyncGenerator, Collection, Mapping, Sequence
from decimal import Decimal

from botsvc.common.throttle import Priority
from botsvc.common.timings import Timings
from botsvc.domain.funds import DepositAddress, Movement
from botsvc.domain.markets import Balance, Pair
from botsvc.domain.orders import OrderReport
from botsvc.domain.plans import OrderPlan
from botsvc.exchanges import wire
from botsvc.exchanges.coinstore import parse
from botsvc.exchanges.coinstore.fill_search import FillSearch
from botsvc.exchanges.coinstore.fills import FillCache
from botsvc.exchanges.coinstore.funds import Funds
from botsvc.exchanges.coinstore.order_reader import OrderReader
from botsvc.exchanges.coinstore.order_writer import BATCH_SIZE, OrderWriter
from botsvc.exchanges.coinstore.rest import TITLE, Rest
from botsvc.exchanges.coinstore.stream import PrivateStream
from botsvc.exchanges.coinstore.timestamps import OrderTimestamps
from botsvc.exchanges.coinstore.venue import SpotVenue
from botsvc.exchanges.errors import ExchangeError, unsupported
from botsvc.exchanges.ports import Activity, Credentials, Hint, OpenOrders, OrderRef, Subscribed
from botsvc.exchanges.server_clock import ServerClock

# Long enough for the listing of open orders that follows a poll to rely on that poll's balances.
_BALANCES_MAX_AGE_SECONDS = 0.5


class SpotSession:
    """The `Session` for one Coinstore key, with batch orders and a private stream."""

    def __init__(
        self, credentials: Credentials, rest: Rest, venue: SpotVenue, server_clock: ServerClock, timings: Timings
    ) -> None:
        timestamps, fills = OrderTimestamps(), FillCache(rest, venue)
        self._rest = rest
        self._writer = OrderWriter(rest, venue, server_clock, timestamps)
        self._reader = OrderReader(rest, venue, server_clock, timestamps, fills)
        self._search = FillSearch(venue, fills, self._reader, server_clock, timings)
        self._stream = PrivateStream(credentials, venue, server_clock, timings, timestamps, fills)
        self._funds = Funds(rest)
        self._balances_max_age = _BALANCES_MAX_AGE_SECONDS * timings.rate_window_share
        self._nothing_held_until = -math.inf

    async def balances(self) -> list[Balance]:
        return await self._balances(Priority.LOOKUP)

    async def place(self, plan: OrderPlan, client_id: str, max_wait: float) -> OrderReport:
        sent_at, self._nothing_held_until = time.monotonic(), -math.inf
        report = await self._writer.place(plan, client_id, max_wait)
        self._stream.expect_push(sent_at)
        return report

    def batch_size(self, pair: Pair) -> int:
        return BATCH_SIZE

    async def place_many(
        self, plans: Mapping[str, OrderPlan], max_wait: float
    ) -> dict[str, OrderReport | ExchangeError]:
        sent_at, self._nothing_held_until = time.monotonic(), -math.inf
        outcomes = await self._writer.place_many(plans, max_wait)
        if any(isinstance(outcome, OrderReport) for outcome in outcomes.values()):
            self._stream.expect_push(sent_at)
        return outcomes

    async def cancel(self, order: OrderRef) -> None:
        await self._writer.cancel(order)

    async def cancel_many(self, orders: Sequence[OrderRef]) -> None:
        await self._writer.cancel_many(orders)

    async def amend(self, order: OrderRef, price: Decimal, quantity: Decimal) -> None:
        raise unsupported(TITLE, "amend an order")

    async def read_orders(self, orders: Sequence[OrderRef]) -> list[OrderReport]:
        reports = []
        for order in orders:
            if order.exchange_id:
                reports.append(await self._reader.by_id(order.exchange_id, Priority.LOOKUP))
            elif order.client_id:
                reports.append(await self._reader.by_client_id(order.client_id, Priority.LOOKUP))
        return [report for report in reports if report]

    async def open_orders(self, pairs: Collection[Pair]) -> OpenOrders:
        """Return the open orders of every market.

        An open order holds funds, so the request is skipped if a poll has just found none held and `pairs` is empty.
        """
        if not pairs and time.monotonic() < self._nothing_held_until:
            return OpenOrders([])
        return OpenOrders(await self._reader.resting())

    async def activity(self, cursor: str | None) -> Activity:
        # The first poll connects the account and a user is waiting for it, so it gets a higher priority.
        balances = await self._balances(Priority.POLL if cursor else Priority.LOOKUP)
        has_held_funds = any(balance.held for balance in balances)
        self._nothing_held_until = -math.inf if has_held_funds else time.monotonic() + self._balances_max_age
        return await self._search.run(cursor, balances)

    def stream(self) -> AsyncGenerator[Subscribed | OrderReport | Hint]:
        return self._stream.items()

    async def deposit_addresses(self, asset: str) -> list[DepositAddress]:
        return await self._funds.deposit_addresses(asset)

    async def movements(self) -> list[Movement]:
        return await self._funds.movements(await self._balances(Priority.POLL))

    async def withdrawals(self) -> list[Movement]:
        return await self._funds.withdrawals()

    async def cancel_withdrawal(self, movement_id: str) -> None:
        await self._funds.cancel_withdrawal(movement_id)

    async def close(self) -> None:
        await self._rest.close()

    async def _balances(self, priority: Priority) -> list[Balance]:
        with wire.parsing_reply(TITLE):
            return parse.balances(await self._rest.post("spot/accountList", {}, priority))
