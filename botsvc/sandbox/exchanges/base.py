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
from botsvc.sandbox.exchanges.conditions import BookSide, Conditions, Depth, StrayPrint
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
                await self._gateway.faults.late_requests.stop()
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

    def set_spread(self, symbol: str, percent: Amount | None) -> None:
        """Put the bid and the ask `percent` of the mid price apart. None restores the usual 0.02%.

        This and the other market conditions apply to both the spot and the perpetual market of the symbol.
        """
        if percent is not None and not 0 <= Decimal(percent) < 200:
            raise ValueError(f"not a spread: {percent}%")
        self._conditions(symbol).spread = None if percent is None else Decimal(percent) / 100
        self._engine.book_changed(symbol)

    def set_depth(self, symbol: str, quantity_per_level: Amount | None, step_percent: Amount = "0.5") -> None:
        """Make the book thin: 20 levels a side, `step_percent` apart. None restores the deep book.

        A market order takes level after level, and a limit order only those within its price.
        """
        depth = None
        if quantity_per_level is not None:
            depth = Depth(_positive(quantity_per_level), _positive(step_percent) / 100)
        self._conditions(symbol).depth = depth
        self._engine.book_changed(symbol)

    def pull_side(self, symbol: str, side: BookSide, price: Amount | None = None) -> None:
        """Empty one side of the book, or leave it only an order at `price`, until `restore_book()`.

        The other side, the last price and the mark price do not move. Tickers show an empty side as zero.
        """
        if side not in ("bid", "ask"):
            raise ValueError(f"neither bid nor ask: {side}")
        self._conditions(symbol).pulled[side] = None if price is None else _positive(price)
        self._engine.book_changed(symbol)

    def restore_book(self, symbol: str) -> None:
        """Undo `pull_side()`. Resting orders that now cross fill at their own limit price."""
        self._conditions(symbol).pulled.clear()
        self._engine.book_changed(symbol)

    def stray_print(self, symbol: str, price: Amount) -> None:
        """Publish one trade at `price`, which is the last price until the next fill or `set_price()`.

        The book and the mark price do not move.
        """
        self._conditions(symbol).stray = StrayPrint(_positive(price))
        self._engine.publish_price(symbol)

    def halt(self, symbol: str) -> None:
        """List the market as inactive, refuse new orders and fill none, until `reopen()`. Cancels still work."""
        self._conditions(symbol).halted = True

    def reopen(self, symbol: str) -> None:
        """Undo `halt()`. Resting orders that now cross fill at their own limit price."""
        self._conditions(symbol).halted = False
        self._engine.book_changed(symbol)

    def set_minimum(self, symbol: str, value: Amount | None) -> None:
        """Set the minimum value of any order, and list it if the exchange lists one. None restores the usual one."""
        self._conditions(symbol).minimum = None if value is None else _positive(value)

    def _conditions(self, symbol: str) -> Conditions:
        return self._engine.prices.conditions[self._engine.markets[symbol].symbol]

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
        """Place an order as the exchange's own app would.

        Without a price, it fills at once as far as the book allows, and the rest is cancelled.
        """
        if price is not None:
            order = self._engine.accept(account, symbol, side, Decimal(quantity), Decimal(price))
            self._engine.match(order)
            return order
        fills = self._engine.prices.sweep(symbol, side, Decimal(quantity))
        worst = fills[-1][0] if fills else self._engine.prices.touch(symbol, side)
        limit = None if self._engine.markets[symbol].takes_market_orders else worst
        order = self._engine.accept(account, symbol, side, Decimal(quantity), limit)
        for level, size in fills:
            self._engine.fill(order, size, level, maker=False)
        if order.status == "open":
            self._engine.end(order, "cancelled")
        return order

    def cancel_elsewhere(self, order: SimOrder) -> None:
        self._engine.end(order, "cancelled")

    def fail(self, operation: str, fault: Fault, times: int | None = 1, seconds: float = 0) -> None:
        """Inject a fault into the next `times` requests for an operation, or for any operation with "*".

        Only requests that pass authentication and the rate limit are affected. With `times=None`, the fault lasts until
        `heal()`. `seconds` is the length of a hang, the delay of a late request, or the Retry-After of a rate limit
        where the exchange sends one.
        """
        if operation != "*" and operation not in OPERATIONS:
            raise ValueError(f"unknown operation: {operation}")
        self._gateway.faults.add(operation, fault, times, seconds)

    def heal(self) -> None:
        """Clear all injected faults, and release the requests that are hanging. Late requests still arrive."""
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


def _positive(amount: Amount) -> Decimal:
    if Decimal(amount) <= 0:
        raise ValueError(f"not positive: {amount}")
    return Decimal(amount)
