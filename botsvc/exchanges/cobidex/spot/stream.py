"""Streams Cobidex spot marks, which arrive as gzip frames over a plain WebSocket."""

import asyncio
import zlib
from collections.abc import AsyncGenerator, Awaitable, Callable, Collection
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import aiohttp

from botsvc.domain.markets import Pair
from botsvc.exchanges import wire
from botsvc.exchanges.cobidex.market_data import levels
from botsvc.exchanges.cobidex.rest import TITLE
from botsvc.exchanges.cobidex.spot import parse
from botsvc.exchanges.errors import NoAnswer
from botsvc.exchanges.ports import Subscribed
from botsvc.exchanges.sockets import socket_session, stream_unreachable

_MAX_FRAME_BYTES = 1 << 20
_TOO_LARGE = f"{TITLE}'s stream sent a frame of more than 1 MiB."
_CONNECT_SECONDS = 15
_CLOSE_SECONDS = 2
# On a quiet connection, a newly wanted pair waits this long to be subscribed.
_RECEIVE_TIMEOUT_SECONDS = 0.25
_DEPTH = 150


@dataclass
class _Market:
    """One subscribed market's order book, from which its mark is derived.

    In a thin market the last trade can be hours old. So it is the mark only once the book is known to have no mid
    price, or the depth channel has been refused.
    """

    pair: Pair
    # The prices on each side.
    book: dict[str, set[Decimal]] | None = None
    has_depth: bool = True

    def apply(self, message: Any) -> Decimal | None:
        """Apply a stream message, and return the mark if it gives one."""
        is_depth, tick = "_depth_" in message["channel"], message.get("tick")
        if tick is None:
            if is_depth and message.get("status", "ok") != "ok":
                self.has_depth = False
            return None
        if not is_depth:
            use_last_price = not self.has_depth or (self.book is not None and self._mid_price() is None)
            return wire.positive(tick.get("close")) if use_last_price else None
        if "side" not in tick:
            self.book = {side: {price for price, _ in levels(tick[side])} for side in ("buys", "asks")}
        elif self.book is not None:
            prices = self.book[tick["side"]]
            (prices.add if wire.positive(tick["volume"]) else prices.discard)(wire.amount(tick["price"]))
        return self._mid_price()

    def _mid_price(self) -> Decimal | None:
        if self.book is None:
            return None
        return parse.mid_price(max(self.book["buys"], default=None), min(self.book["asks"], default=None))


async def marks(
    url: str, wanted: Collection[Pair], catalogue: Callable[[], Awaitable[parse.Catalogue]]
) -> AsyncGenerator[Subscribed | dict[Pair, Decimal]]:
    """Connect, yield Subscribed, then yield marks for the `wanted` pairs, which may change meanwhile.

    No way to unsubscribe is documented, so a pair that is no longer wanted is just ignored.
    """
    by_channel: dict[str, _Market] = {}
    subscribed: set[Pair] = set()

    async def subscribe(socket: aiohttp.ClientWebSocketResponse) -> None:
        names = (await catalogue()).names
        for pair in [pair for pair in wanted if pair in names and pair not in subscribed]:
            subscribed.add(pair)
            market = _Market(pair)
            for kind, options in (("depth_step0", {"asks": _DEPTH, "bids": _DEPTH}), ("ticker", {})):
                channel = f"market_{names[pair]}_{kind}"
                by_channel[channel] = market
                await socket.send_json(
                    {"event": "sub", "params": {"channel": channel, "cb_id": names[pair], **options}}
                )

    try:
        async with (
            socket_session() as http,
            await _connect(http, url) as socket,
        ):
            await subscribe(socket)
            yield Subscribed()
            while not socket.closed:
                with wire.parsing_reply(TITLE):
                    message = await _receive(socket)
                    if "ping" in message:
                        await socket.send_str(wire.dumps({"pong": message["ping"]}))
                    market = by_channel.get(message.get("channel", ""))
                    mark = market.apply(message) if market else None
                if market and mark and market.pair in wanted:
                    yield {market.pair: mark}
                await subscribe(socket)
    except (aiohttp.ClientError, OSError):
        raise NoAnswer(f"The connection to {TITLE}'s stream broke.") from None


async def _connect(http: aiohttp.ClientSession, url: str) -> aiohttp.ClientWebSocketResponse:
    try:
        async with asyncio.timeout(_CONNECT_SECONDS):
            return await http.ws_connect(
                url, max_msg_size=_MAX_FRAME_BYTES, timeout=aiohttp.ClientWSTimeout(ws_close=_CLOSE_SECONDS)
            )
    except (aiohttp.ClientError, OSError) as error:
        raise stream_unreachable(TITLE, error) from None


async def _receive(socket: aiohttp.ClientWebSocketResponse) -> Any:
    """Return the next message, or an empty one if none comes in time or the connection has ended."""
    try:
        frame = await socket.receive(_RECEIVE_TIMEOUT_SECONDS)
    except TimeoutError:
        return {}
    if frame.type is aiohttp.WSMsgType.BINARY:
        return wire.loads(_unzip(frame.data))
    if isinstance(frame.data, aiohttp.WebSocketError) and frame.data.code == aiohttp.WSCloseCode.MESSAGE_TOO_BIG:
        raise NoAnswer(_TOO_LARGE)
    if frame.type is aiohttp.WSMsgType.TEXT:
        return wire.loads(frame.data)
    await socket.close()
    return {}


def _unzip(frame: bytes) -> bytes:
    """Decompress a frame, stopping at the size limit: a small frame can inflate to a thousand times its size."""
    try:
        text = zlib.decompressobj(wbits=zlib.MAX_WBITS | 16).decompress(frame, _MAX_FRAME_BYTES + 1)
    except zlib.error:
        raise ValueError("not gzip") from None
    if len(text) > _MAX_FRAME_BYTES:
        raise NoAnswer(_TOO_LARGE)
    return text
