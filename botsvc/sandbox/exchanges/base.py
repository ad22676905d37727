"""The base class of the simulated exchanges, with the controls that tests and the demo use."""

import asyncio
import random
import socket
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import AbstractAsyncContextManager, AsyncExitStack, ExitStack, asynccontextmanager
from decimal import Decimal
from typing import ClassVar, Self
from urllib.parse import urlsplit

from botsvc.sandbox.exchanges.background import BackgroundTasks
from botsvc.sandbox.exchanges.faults import Fault
from botsvc.sandbox.exchanges.gateway import UNKNOWN, Gateway, RequestRecord
from botsvc.sandbox.exchanges.matching import MatchingEngine
from botsvc.sandbox.exchanges.model import Amount, Side, SimAccount, SimOrder, Style
from botsvc.sandbox.exchanges.routes import OPERATIONS, Route
from botsvc.sandbox.loopback import HOST, serve_on_loopback


class ExchangeSim(ABC):
    """A simulated exchange: its servers, and controls for its accounts, prices, orders and faults.

    `style` picks the behaviour where the exchange's API reference ("reference") and field reports ("notes") disagree.
    Methods named `*_elsewhere` act as the user would in the exchange's own app, outside the API.
    """

    default_balances: ClassVar[Mapping[str, Amount]] = {"USDT": 10_000, "BTC": "0.5"}

    def __init__(self, style: Style, engine: MatchingEngine, gateway: Gateway) -> None:
        if style not in ("reference", "notes"):
            raise ValueError(f"unknown style: {style}")
        self.style = style
        self._engine = engine
        self._gateway = gateway
        self._background = BackgroundTasks()
        self._rest_servers = AsyncExitStack()
        self._rest_urls: dict[str, str] = {}

    @property
    @abstractmethod
    def settings(self) -> dict[str, str]:
        """The environment variables that point the service at this simulator."""

    @abstractmethod
    def _rest_hosts(self) -> Mapping[str, list[Route]]:
        """Return the routes of each REST host, keyed by host name. Each host gets its own port."""

    @abstractmethod
    def _pushing(self) -> AbstractAsyncContextManager[object]:
        """Return a context manager that runs the exchange's push channel: a stream, or callbacks."""

    @asynccontextmanager
    async def running(self) -> AsyncIterator[Self]:
        """Serve REST and the push channel on loopback inside the block."""
        async with self._pushing():
            try:
                await self._listen()
                yield self
            finally:
                await self._rest_servers.aclose()
                await self._background.stop()

    @asynccontextmanager
    async def offline(self) -> AsyncIterator[None]:
        """Refuse REST connections inside the block. Streams and callbacks keep working."""
        await self._rest_servers.aclose()
        try:
            with ExitStack() as ports:
                # Bind without listening, so that no other socket takes the port in the meantime.
                for url in self._rest_urls.values():
                    placeholder = ports.enter_context(socket.socket())
                    placeholder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                    placeholder.bind((HOST, urlsplit(url).port))
                yield
        finally:
            await self._listen()

    def _gateway_of(self, host: str) -> Gateway:
        """Return the host's gateway. Override this if the hosts differ in signatures or error replies."""
        return self._gateway

    async def _listen(self) -> None:
        for host, routes in self._rest_hosts().items():
            port = urlsplit(self._rest_urls.get(host, "")).port or 0
            server = serve_on_loopback(self._gateway_of(host).application(routes), port)
            self._rest_urls[host] = await self._rest_servers.enter_async_context(server)

    def open_account(self, balances: Mapping[str, Amount] | None = None) -> SimAccount:
        """Create an account with a new key and secret, holding `balances` or else `default_balances`."""
        return self._engine.open_account(self.default_balances if balances is None else balances)

    def revoke(self, account: SimAccount) -> None:
        """Revoke the account's API key."""
        account.revoked = True

    def follow_orders(self, listener: Callable[[SimOrder], None]) -> None:
        """Call the listener on each change to a spot order, as it happens and so before any reply is sent."""
        self._engine.listeners.append(lambda order, _: listener(order))

    def bid(self, symbol: str) -> Decimal:
        return self._engine.prices.bid(symbol)

    def ask(self, symbol: str) -> Decimal:
        return self._engine.prices.ask(symbol)

    def set_price(self, symbol: str, mid: Amount) -> None:
        """Set the mid price. Resting orders that now cross fill at their own limit price."""
        self._engine.set_price(self._engine.markets[symbol].symbol, Decimal(mid))

    def set_liquidity(self, symbol: str, quantity: Amount | None) -> None:
        """Cap the quantity that one order can fill in one match. None removes the cap."""
        self._engine.liquidity[self._engine.markets[symbol].symbol] = None if quantity is None else Decimal(quantity)

    async def drift(self, seed: int, interval_seconds: float) -> None:
        """Move every price in a random walk until cancelled."""
        rng = random.Random(seed)
        while True:
            await asyncio.sleep(interval_seconds)
            for symbol in self._engine.markets:
                self.set_price(symbol, self._engine.prices.random_step(symbol, rng))

    def fill(self, order: SimOrder, quantity: Amount | None = None) -> None:
        """Fill a resting order at its limit price, whatever the market price. By default, fill all that is left."""
        if order.price is None:
            raise ValueError(f"a market order never rests: {order}")
        self._engine.fill(order, order.unfilled if quantity is None else Decimal(quantity), order.price, maker=True)

    def place_elsewhere(
        self, account: SimAccount, symbol: str, side: Side, quantity: Amount, price: Amount | None = None
    ) -> SimOrder:
        """Place an order as the exchange's own app would. Without a price, all of it fills at once."""
        if price is not None:
            order = self._engine.accept(account, symbol, side, Decimal(quantity), Decimal(price))
            self._engine.match(order)
            return order
        touch = self._engine.prices.touch(symbol, side)
        limit = None if self._engine.markets[symbol].takes_market_orders else touch
        order = self._engine.accept(account, symbol, side, Decimal(quantity), limit)
        self._engine.fill(order, order.quantity, touch, maker=False)
        return order

    def cancel_elsewhere(self, order: SimOrder) -> None:
        self._engine.end(order, "cancelled")

    def fail(self, operation: str, fault: Fault, times: int | None = 1, seconds: float = 0) -> None:
        """Inject a fault into the next `times` requests for an operation, or for any operation with "*".

        Only requests that pass authentication and the rate limit are affected. With `times=None`, the fault lasts until
        `heal()`. `seconds` is the length of a hang, or the Retry-After of a rate limit where the exchange sends one.
        """
        if operation != "*" and operation not in OPERATIONS:
            raise ValueError(f"unknown operation: {operation}")
        self._gateway.faults.add(operation, fault, times, seconds)

    def heal(self) -> None:
        """Clear all injected faults, and release the requests that are hanging."""
        self._gateway.faults.heal()

    @property
    def requests(self) -> deque[RequestRecord]:
        """The most recent requests, oldest first, including refused ones."""
        return self._gateway.requests

    def count(self, operation: str | None = None) -> int:
        """Return the number of requests for an operation, or for all operations.

        The count runs from the start, so it includes requests that `requests` no longer holds.
        """
        if operation is None:
            return self._gateway.counts.total()
        # A misspelt name would count 0, and so pass a test that expects no requests.
        if operation != UNKNOWN and operation not in OPERATIONS:
            raise ValueError(f"unknown operation: {operation}")
        return self._gateway.counts[operation]

    @property
    def rate_limited(self) -> int:
        """The number of requests refused for exceeding a rate limit, not counting faults injected by `fail()`."""
        return self._gateway.rate_limited

    @property
    def rate_limit_per_second(self) -> int:
        return self._gateway.rate_limit_per_second

    @rate_limit_per_second.setter
    def rate_limit_per_second(self, calls: int) -> None:
        self._gateway.rate_limit_per_second = calls

    @property
    def clock_offset_seconds(self) -> float:
        return self._gateway.clock.offset_seconds

    @clock_offset_seconds.setter
    def clock_offset_seconds(self, seconds: float) -> None:
        self._gateway.clock.offset_seconds = seconds
