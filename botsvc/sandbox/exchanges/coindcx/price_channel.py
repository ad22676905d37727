"""A Socket.IO server that also has public channels of current prices."""

import asyncio
import itertools
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Collection, Mapping
from contextlib import asynccontextmanager
from typing import ClassVar

from botsvc.sandbox.exchanges.coindcx.socket_server import SocketServer, channel_of
from botsvc.sandbox.exchanges.model import SimAccount, Style
from botsvc.sandbox.exchanges.prices import Prices
from botsvc.sandbox.exchanges.wire import Json


class PriceServer(SocketServer, ABC):
    """Pushes a price as soon as it is set, and all prices at each channel's own interval."""

    price_event: ClassVar[str]
    seconds_by_channel: ClassVar[Mapping[str, int]]

    def __init__(self, style: Style, accounts: Mapping[str, SimAccount], prices: Prices) -> None:
        super().__init__(style, accounts)
        self.prices_silent = False
        self._prices = prices
        self._price_sockets: dict[str, set[str]] = {channel: set() for channel in self.seconds_by_channel}
        self._versions = itertools.count(1)

    @abstractmethod
    def _price_update(self, symbols: Collection[str]) -> Json: ...

    @property
    def price_listeners(self) -> int:
        """The number of sockets that have joined a price channel."""
        return len(self._price_subscribers())

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        async with super().running():
            for channel in self.seconds_by_channel:
                self._background.start(self._repeat_prices(channel))
            yield

    async def disconnect_all(self) -> None:
        for sids in self._price_sockets.values():
            sids.clear()
        await super().disconnect_all()

    def publish_price(self, symbol: str) -> None:
        self._send_prices(self._price_subscribers(), [symbol])

    def _price_subscribers(self) -> set[str]:
        return {sid for sids in self._price_sockets.values() for sid in sids}

    async def _repeat_prices(self, channel: str) -> None:
        while True:
            await asyncio.sleep(self.seconds_by_channel[channel])
            self._send_prices(self._price_sockets[channel], self._prices.mids)

    def _send_prices(self, sids: set[str], symbols: Collection[str]) -> None:
        if sids and not self.prices_silent:
            self._emit(sids, self.price_event, {"vs": next(self._versions)} | self._price_update(symbols))

    async def _on_join(self, sid: str, message: object = None) -> None:
        sids = self._price_sockets.get(str(channel_of(message)))
        if sids is None:
            await super()._on_join(sid, message)
        elif self._connected(sid):
            sids.add(sid)

    async def _on_leave(self, sid: str, message: object = None) -> None:
        self._price_sockets.get(str(channel_of(message)), set()).discard(sid)
        await super()._on_leave(sid, message)

    async def _on_disconnect(self, sid: str, reason: str) -> None:
        for sids in self._price_sockets.values():
            sids.discard(sid)
        await super()._on_disconnect(sid, reason)
