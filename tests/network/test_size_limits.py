"""Replies and stream frames are limited in size, however they are compressed."""

import asyncio
import base64
import gzip
import hashlib
import json
import re
import tracemalloc
import zlib
from contextlib import aclosing, contextmanager, suppress
from functools import cache
from types import SimpleNamespace

import pytest

from botsvc.exchanges.cobidex.spot.stream import marks
from botsvc.exchanges.coindcx.stream import channel_events
from botsvc.exchanges.coinstore.connection import connect
from botsvc.exchanges.errors import ExchangeError, NoAnswer, NotSent
from handlers.doctor.http_probe import HttpProbe, ProbeFailed
from tests.network.servers import http_reply, read_request
from tests.world import QUICK, until

MIB = 1024 * 1024
FLOOD_MIB = 256
TEXT, BINARY, CONTINUATION, FINAL, COMPRESSED = 1, 2, 0, 0x80, 0x40


@contextmanager
def memory_under(mebibytes):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] / MIB < mebibytes
    finally:
        tracemalloc.stop()


@cache
def bomb(wbits):
    """Return a few hundred KB that inflate to FLOOD_MIB of spaces. Like a flood, the stream has no end."""
    packer = zlib.compressobj(wbits=wbits)
    first, repeated = (packer.compress(b" " * MIB) + packer.flush(zlib.Z_FULL_FLUSH) for _ in range(2))
    return first + repeated * (FLOOD_MIB - 1)


async def flood(writer, piece):
    for _ in range(FLOOD_MIB * MIB // len(piece)):
        writer.write(piece)
        await writer.drain()


async def flooding_server(network, kind):
    encoded = {
        "gzip": lambda: bomb(31),
        "deflate": lambda: bomb(15),
        "Deflate": lambda: bomb(-15),
        "gzip, gzip": lambda: gzip.compress(bomb(31)),
        "deflate, identity, gzip": lambda: gzip.compress(bomb(15)),
    }
    if kind in encoded:
        return await network.answering(http_reply(encoded[kind](), Content_Encoding=kind))
    header, piece = {
        "until closed": (b"Connection: close", b" " * 65536),
        "declared": (b"Content-Length: 99999999999", b" " * 65536),
        "chunked": (b"Transfer-Encoding: chunked", b"10000\r\n" + b" " * 65536 + b"\r\n"),
    }[kind]

    async def answer(reader, writer):
        await read_request(reader)
        writer.write(b"HTTP/1.1 200 OK\r\n" + header + b"\r\n\r\n")
        await flood(writer, piece)

    return await network.listen(answer)


@pytest.mark.parametrize(
    "kind",
    ["gzip", "deflate", "Deflate", "gzip, gzip", "deflate, identity, gzip", "until closed", "declared", "chunked"],
)
async def test_flood_in_a_reply_leaves_an_order_unknown_and_fails_a_probe(network, kind):
    url, probe = await flooding_server(network, kind), HttpProbe(30)
    network.stack.push_async_callback(probe.close)
    with memory_under(48), pytest.raises(NoAnswer, match="too large"):
        await network.order(url)
    with memory_under(12), pytest.raises(ProbeFailed, match="too large"):
        await probe.request(url)


async def test_small_reply_of_millions_of_values_is_not_parsed(network):
    body = gzip.compress(b"[" + b"0.1," * 2_000_000 + b"0]", 1)
    url = await network.answering(http_reply(body, Content_Encoding="gzip"))
    with memory_under(48), pytest.raises(NoAnswer, match="too large"):
        await network.order(url)


async def test_server_that_sends_unasked_is_not_read(network):
    is_idle, blocked = asyncio.Event(), asyncio.Event()

    async def answer(_, writer):
        writer.write(http_reply())
        await is_idle.wait()
        with suppress(OSError):
            for _ in range(FLOOD_MIB):
                writer.write(bytes(MIB))
                await asyncio.wait_for(writer.drain(), 0.2)
        blocked.set()

    with memory_under(24):
        assert (await network.order(await network.listen(answer))).data == {}
        is_idle.set()
        await blocked.wait()


@pytest.mark.parametrize(
    ("encoding", "encode"),
    [
        ("identity", bytes),
        ("gzip", gzip.compress),
        ("deflate", zlib.compress),
        ("deflate", lambda body: zlib.compress(body, wbits=-15)),
        ("deflate, gzip", lambda body: gzip.compress(zlib.compress(body))),
    ],
)
async def test_market_list_of_several_megabytes_is_read(network, encoding, encode):
    markets = [{f"a_field_of_a_market_{number}": "0.00000001" for number in range(25)}] * 8000
    body = json.dumps(markets).encode()
    assert len(body) > 7 * MIB
    assert (
        await network.order(await network.answering(http_reply(encode(body), Content_Encoding=encoding)))
    ).data == markets


@pytest.mark.parametrize("encoding", ["gzip", "deflate", ", ".join(["gzip"] * 500)], ids=len)
async def test_reply_that_cannot_be_decompressed_leaves_an_order_unknown(network, encoding):
    with pytest.raises(NoAnswer):
        await network.order(await network.answering(http_reply(b"\xff" * 9, 400, Content_Encoding=encoding)))


# Streams


def frame_header(flags, length):
    if length < 126:
        return bytes([flags, length])
    return bytes([flags, 126]) + length.to_bytes(2) if length < 65536 else bytes([flags, 127]) + length.to_bytes(8)


def frame(payload, flags=FINAL | TEXT):
    return frame_header(flags, len(payload)) + payload


async def accept_websocket(reader, writer, *, as_socket_io):
    """Complete the handshake, and claim permessage-deflate whether or not it was offered."""
    key = re.search(r"Sec-WebSocket-Key: (\S+)", await read_request(reader), re.IGNORECASE)[1]
    proof = base64.b64encode(hashlib.sha1(f"{key}258EAFA5-E914-47DA-95CA-C5AB0DC85B11".encode()).digest())
    writer.write(
        b"HTTP/1.1 101 OK\r\nUpgrade: websocket\r\nConnection: upgrade\r\n"
        b"Sec-WebSocket-Extensions: permessage-deflate\r\nSec-WebSocket-Accept: " + proof + b"\r\n\r\n"
    )
    if as_socket_io:
        writer.write(frame(b'0{"sid":"a","upgrades":[],"pingInterval":25000,"pingTimeout":20000}'))
        await reader.read(4096)
        writer.write(frame(b'40{"sid":"b"}'))
        await reader.read(4096)


async def read_coindcx(url):
    async for _ in channel_events(url, {}):
        pass


async def read_coinstore(url):
    async with connect(url, SimpleNamespace(listings={}), QUICK) as connection:
        while True:
            await connection.receive(1)


async def read_cobidex(url):
    async def catalogue():
        return SimpleNamespace(names={})

    async for _ in marks(url, [], catalogue):
        pass


async def send_one_frame(writer):
    writer.write(frame_header(FINAL | TEXT, FLOOD_MIB * MIB))
    await flood(writer, b" " * 65536)


async def send_fragments(writer):
    writer.write(frame(b" ", TEXT))
    await flood(writer, frame(b" " * 65536, CONTINUATION))


async def send_deflated(writer):
    writer.write(frame(bomb(-15), FINAL | COMPRESSED | TEXT))


async def send_gzipped(writer):
    writer.write(frame(bomb(31), FINAL | BINARY))


@pytest.mark.parametrize(
    ("read", "send"),
    [
        *(
            (read, send)
            for read in (read_coindcx, read_coinstore, read_cobidex)
            for send in (send_one_frame, send_fragments, send_deflated)
        ),
        (read_cobidex, send_gzipped),
    ],
)
async def test_oversized_message_ends_a_stream(network, read, send):
    sent = []

    async def answer(reader, writer):
        await accept_websocket(reader, writer, as_socket_io=read is read_coindcx)
        sent.append(send)
        await send(writer)
        # Hang up only in answer to the client, so that it is the client that ends the stream.
        while (data := await reader.read(4096)) and data[0] != FINAL | 8:
            pass

    url = await network.listen(answer)
    with memory_under(24), suppress(ExchangeError):
        await asyncio.wait_for(read(url), 15)
    assert sent


async def test_oversized_socket_io_greeting_is_an_ordinary_failure(network):
    async def answer(reader, writer):
        await accept_websocket(reader, writer, as_socket_io=False)
        await send_one_frame(writer)

    with memory_under(24), pytest.raises(NotSent):
        await read_coindcx(await network.listen(answer))


@pytest.mark.parametrize("read", [read_coindcx, read_coinstore, read_cobidex])
async def test_refused_upgrade_is_neither_inflated_nor_followed_by_polling(network, read):
    requests, reply = [], http_reply(bomb(31), Content_Encoding="gzip")

    async def answer(reader, writer):
        requests.append(await read_request(reader))
        writer.write(reply)
        await reader.read()

    with memory_under(24), pytest.raises(NotSent):
        await read(await network.listen(answer))
    assert ["upgrade: websocket" in request.lower() for request in requests] == [True]


async def test_socket_io_events_do_not_pile_up_behind_a_slow_consumer(network):
    joined, sent = asyncio.Event(), []

    async def answer(reader, writer):
        await accept_websocket(reader, writer, as_socket_io=True)
        await joined.wait()
        for _ in range(400):
            writer.write(frame(b'42["order-update","' + b" " * (MIB // 4) + b'"]'))
            await writer.drain()
        sent.append(True)
        await reader.read()

    async with aclosing(channel_events(await network.listen(answer), {})) as events:
        await anext(events)
        with memory_under(48):
            joined.set()
            await until(lambda: sent, "the flood to end", 60)
        with pytest.raises(NoAnswer, match="more than could be read"):
            await anext(events)
