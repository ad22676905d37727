"""Floods against the real process, under caps on its open files, memory and processor time."""

import asyncio
import resource
import sys
from pathlib import Path

import psutil
import pytest

from tests.floods import count_open, flood, gzip_bomb
from tests.processes import serve_in_its_place
from tests.world import until

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="It reads /proc")]


def peak_mebibytes(process):
    return int(Path(f"/proc/{process.pid}/status").read_text().partition("VmHWM:")[2].split()[0]) / 1024


def cpu_seconds(process):
    return sum(psutil.Process(process.pid).cpu_times()[:2])


async def test_floods_cost_little_and_stop_neither_an_alert_nor_a_stop(world, user, coindcx, botsvc):
    url = await world.hook()
    process = await serve_in_its_place(world, botsvc, limits={resource.RLIMIT_NOFILE: (1024, 1024)})
    output = asyncio.create_task(process.stdout.read())
    await user.ask("/status")
    memory, cpu = peak_mebibytes(process), cpu_seconds(process)

    nobody, gzipped = f"{world.url}/hooks/tradingview/nobody", {"Content-Encoding": "gzip"}
    replies = await asyncio.gather(*(world.http.post(nobody, content=gzip_bomb(), headers=gzipped) for _ in range(5)))
    assert [reply.status_code for reply in replies] == [404] * 5
    for _ in range(30):
        assert (await world.fire(url, ("{a:[" + "[[[1]]]," * 510).encode())).status_code == 422
    headers = b"".join(b"X-%d: %s\r\n" % (number, b"a" * 8000) for number in range(120))
    async with flood(world.url, 250, b"GET / HTTP/1.1\r\n" + headers) as large:
        await until(lambda: count_open(large) < 100, "the large requests to be closed")

    async with flood(world.url, 1100) as idle:
        await until(lambda: count_open(idle) <= 256, "idle connections to be closed")
        assert (await world.fire(url, stop_loss="58000")).status_code == 200
        await until(lambda: world.query("select 1 from held_stops"))
        coindcx.sim.set_price("BTCUSDT", 57000)
        await user.expect("sold 0.01 BTC")

    # Unchecked, the five bodies take over 10 s, the broken alerts as much again, and the headers 240 MiB.
    assert cpu_seconds(process) - cpu < 6
    assert peak_mebibytes(process) - memory < 120
    process.terminate()
    world.log.write((await output).decode())
    assert "open files" not in world.log.getvalue()


async def test_limit_on_open_files_is_raised_at_start(world, botsvc):
    process = await serve_in_its_place(world, botsvc, "listening", limits={resource.RLIMIT_NOFILE: (256, 1024)})
    assert resource.prlimit(process.pid, resource.RLIMIT_NOFILE) == (1024, 1024)
