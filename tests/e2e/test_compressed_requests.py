import gzip
import time
import zlib

import pytest

from tests.floods import gzip_bomb

ALERT = b"buy BTCUSDT 0.0125"


def raw_deflate(data):
    return zlib.compress(data, wbits=-zlib.MAX_WBITS)


def gzip_in_two_parts(data):
    return gzip.compress(data[:-2]) + gzip.compress(data[-2:])


@pytest.mark.parametrize(
    ("encoding", "compress"),
    [
        ("gzip", gzip.compress),
        ("GZIP", gzip_in_two_parts),
        ("deflate", zlib.compress),
        ("deflate", raw_deflate),
        ("identity", bytes),
    ],
)
async def test_compressed_alert_trades(world, user, coindcx, encoding, compress):
    await world.http.post(await world.hook(), content=compress(ALERT), headers={"Content-Encoding": encoding})
    await user.expect("Filled: bought 0.0125 BTC")


async def test_compressed_alert_that_is_damaged_or_too_large_is_refused(world, user, coindcx):
    url = await world.hook()
    for encoding, body, status in [
        # Stored, not compressed, and cut so that what is left reads "buy BTCUSDT 0.01".
        ("gzip", gzip.compress(ALERT, compresslevel=0)[:-10], 400),
        ("gzip", ALERT, 400),
        ("gzip", gzip.compress(b"") * 1000 + gzip.compress(ALERT), 400),
        ("br", ALERT, 400),
        ("gzip", gzip.compress(ALERT + b" " * 65536), 413),
    ]:
        assert (await world.http.post(url, content=body, headers={"Content-Encoding": encoding})).status_code == status
    await user.expect("larger than 64 KiB")
    await world.settle()
    assert coindcx.orders == []


async def test_no_route_inflates_a_body_past_its_limit(world):
    bomb, started = gzip_bomb(), time.thread_time()
    for path, status in [
        ("/hooks/tradingview/nobody", 404),
        ("/hooks/bitdax/nobody", 404),
        ("/app/telegram", 413),
        ("/healthz", 405),
        ("/nowhere", 404),
    ]:
        reply = await world.http.post(world.url + path, content=bomb, headers={"Content-Encoding": "gzip"})
        assert reply.status_code == status, path
    # This waits on the same connection, behind whatever is done with the rest of the last body.
    assert (await world.http.get(f"{world.url}/healthz")).is_success
    # Processor time, which a busy machine does not stretch. Inflating them takes over 10 s.
    assert time.thread_time() - started < 2
