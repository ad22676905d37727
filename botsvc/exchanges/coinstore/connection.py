"""A WebSocket connection to Coinstore's stream.

No frame is ever logged or quoted, because the server's echo of the login contains the API key.
"""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from itertools import count
from typing import Any

import aiohttp

from botsvc.common.timings import Timings
from botsvc.domain.markets import Pair
from botsvc.exchanges import wire
from botsvc.exchanges.coinstore.parse import Catalogue
from botsvc.exchanges.coinstore.rest import TITLE
from botsvc.exchanges.errors import NoAnswer
from botsvc.exchanges.sockets import MAX_FRAME_BYTES, socket_session, stream_unreachable

_HEARTBEAT_SECONDS = 60
_CLOSE_SECONDS = 2
_BUSIEST_PAIR = Pair("BTC", "USDT")

Frame = dict[str, Any]


def silent_server_error() -> NoAnswer:
    """Return the error for a server that acknowledges commands but never pushes data, as some of Coinstore's do."""
    return NoAnswer(f"{TITLE}'s stream came to a server that answers and pushes nothing.")


class Connection:
    """Sends commands and receives frames on one socket, and detects lost frames."""

    def __init__(self, socket: aiohttp.ClientWebSocketResponse, timeout: float) -> None:
        # Set when a frame is unreadable, or its sequence number shows that one was lost. The reader clears it.
        self.has_gap = False
        self._socket = socket
        self._timeout = timeout
        self._command_ids = count(1)
        self._sequence = 0
        self._has_pushed = False

    async def send(self, op: str, channels: list[str], **fields: Any) -> None:
        """Send a command without waiting for its response."""
        try:
            await self._socket.send_json({"op": op, "channel": channels, "id": next(self._command_ids), **fields})
        except (aiohttp.ClientError, OSError):
            raise NoAnswer(f"The connection to {TITLE}'s stream broke.") from None

    async def request(self, op: str, channels: list[str], **fields: Any) -> bool:
        """Send a command and return whether it succeeded. Pushes that arrive before its response are dropped."""
        await self.send(op, channels, **fields)
        with suppress(TimeoutError):
            async with asyncio.timeout(self._timeout):
                while True:
                    frame = await self._next_frame()
                    if frame.get("T") == "resp" and frame.get("M") != "established":
                        return str(frame.get("C")) == "200"
        raise NoAnswer(f"{TITLE}'s stream did not answer in time.")

    async def receive(self, seconds: float) -> Frame:
        """Return the next frame, or an empty one if it is an echo, is unreadable or does not arrive in time."""
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                return await self._next_frame()
        return {}

    async def require_pushes(self, symbol: str) -> None:
        """Raise NoAnswer unless the server pushes data.

        A healthy server sends a market's latest trades as soon as they are subscribed to. If it refuses the
        subscription, the test is skipped.
        """
        channels = [f"{symbol.lower()}@trade"]
        if not await self.request("SUB", channels, param={"size": 1}):
            return
        try:
            async with asyncio.timeout(self._timeout):
                while not self._has_pushed:
                    await self._next_frame()
        except TimeoutError:
            raise silent_server_error() from None
        await self.request("UNSUB", channels)

    async def _next_frame(self) -> Frame:
        message = await self._socket.receive()
        if message.type not in (aiohttp.WSMsgType.TEXT, aiohttp.WSMsgType.BINARY):
            raise NoAnswer(f"{TITLE}'s stream has closed.")
        try:
            frame: Frame = wire.loads(message.data)
            sequence = int(frame.get("S", self._sequence))
        except wire.MALFORMED:
            self.has_gap = True
            return {}
        self.has_gap |= sequence > self._sequence + 1
        self._sequence = sequence
        self._has_pushed |= frame.get("T") not in ("resp", "echo")
        return {} if frame.get("T") == "echo" else frame


@asynccontextmanager
async def connect(url: str, catalogue: Catalogue, timings: Timings) -> AsyncIterator[Connection]:
    """Open a connection and, if BTC/USDT is trading, use that market to test that the server pushes data.

    No cookie is kept, since it would route the next connection back to a server that does not push.
    """
    async with socket_session() as http:
        try:
            async with asyncio.timeout(timings.request_timeout_seconds):
                socket = await http.ws_connect(url, heartbeat=_HEARTBEAT_SECONDS, max_msg_size=MAX_FRAME_BYTES)
        except (aiohttp.ClientError, OSError) as error:
            raise stream_unreachable(TITLE, error) from None
        try:
            connection = Connection(socket, timings.request_timeout_seconds)
            busiest = catalogue.listings.get(_BUSIEST_PAIR)
            if busiest and busiest.market.active:
                await connection.require_pushes(busiest.symbol)
            yield connection
        finally:
            with suppress(TimeoutError):
                async with asyncio.timeout(_CLOSE_SECONDS):
                    await socket.close()
