"""Runs the benchmarks, and prints each figure beside its target."""

import asyncio
import os
import platform
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Awaitable, Callable, Mapping
from contextlib import closing

import click

from benchmarks import chat, orders
from benchmarks.marks import mark_update
from benchmarks.processes import Target, open_baseline, open_installation, open_service, wait_until_idle
from benchmarks.start import time_start
from benchmarks.stubs import StubServer, open_stub_server
from tests.databases import PostgresServer

_ACCOUNTS, _MANY_ACCOUNTS = 200, 1000


class Bench:
    """The benchmarks. Each public method is one part that can be named on the command line."""

    def __init__(self, stubs: StubServer, rounds: int, idle_seconds: int) -> None:
        self._stubs = stubs
        self._rounds = rounds
        self._idle_seconds = idle_seconds

    async def orders(self) -> None:
        """Compare order latency and throughput on SQLite with the baseline's."""
        await self._against_baseline("SQLite")

    async def postgres(self) -> None:
        """Compare order latency and throughput on PostgreSQL, with one and two replicas, with the baseline's."""
        with closing(PostgresServer(durable=True)) as server:
            for replicas in (1, 2):
                await self._against_baseline(f"PostgreSQL x{replicas}", replicas, server.new_database().settings)

    async def detours(self) -> None:
        """Count the extra requests and new connections that an idle account's order needs."""
        async with open_service(self._stubs, 1) as service:
            # Longer than a price stays cached, and than an unused connection stays open.
            await asyncio.sleep(70)
            requests, connections = await orders.extra_requests(self._stubs, service)
        show(
            "Requests between an alert and its order, after 70 s idle",
            f"{requests}; new connections {connections}",
            "0",
        )

    async def crowd(self) -> None:
        """Measure idle cost, notification latency and a burst of alerts, with 1,000 accounts."""
        async with open_service(self._stubs, _MANY_ACCOUNTS) as service:
            await asyncio.sleep(min(60, self._idle_seconds))
            cpu, memory = service.cpu_seconds(), service.mebibytes()
            await asyncio.sleep(self._idle_seconds)
            load = (service.cpu_seconds() - cpu) / self._idle_seconds
            show(
                f"1,000 idle accounts over {self._idle_seconds} s",
                f"{memory:.0f} -> {service.mebibytes():.0f} MiB, {load:.3f} of a core",
                "400 MiB, 0.1",
            )
            show(
                "Fill to Telegram, 99th percentile",
                f"{await chat.fill_to_message(self._stubs, service, 500):.1f} ms",
                "50 ms",
            )
            bursts = []
            for _ in range(min(3, self._rounds)):
                await self._wait_until_quiet(service)
                bursts.append(await orders.burst(self._stubs, service))
            answered, placed = (statistics.median(column) for column in zip(*bursts, strict=True))
            show("1,000 alerts in a second", f"slowest answer {answered:.2f} s; all placed after {placed:.2f} s", "3 s")

    async def marks(self) -> None:
        """Measure the cost of one mark price update with 10,000 open positions."""
        typical, jump = await mark_update(self._stubs, 10_000)
        show("One mark against 10,000 positions", f"{typical:.1f} ms; a jump of 1.2%: {jump:.0f} ms", "20 ms")

    async def history(self) -> None:
        """Measure how much slower orders and /pnl get as stored fills grow from 100,000 to 1,000,000."""
        figures = []
        for fills in (100_000, 1_000_000):
            async with open_service(self._stubs, _ACCOUNTS, fills=fills) as service:
                pnl = await chat.pnl(self._stubs, service)
                figures.append(((await self._medians([service]))[0], pnl))
        (small, small_pnl), (large, large_pnl) = figures
        for name, before, after in (("latency, ms", small[0], large[0]), ("/pnl, ms", small_pnl, large_pnl)):
            show(
                f"100,000 -> 1,000,000 fills: {name}",
                f"{before:.2f} -> {after:.2f} ({after / before:.2f} times)",
                "1.5",
            )
        show(
            "100,000 -> 1,000,000 fills: orders a second",
            f"{small[1]:.0f} -> {large[1]:.0f} ({small[1] / large[1]:.2f} times)",
            "1.5",
        )

    async def commands(self) -> None:
        """Measure how long the command line takes to start and finish."""
        for arguments in (["--help"], ["parse-alert", "-"]):
            seconds = [await asyncio.to_thread(_time_command, arguments) for _ in range(self._rounds)]
            show(f"botsvc {arguments[0]}", f"{statistics.median(seconds):.2f} s", "1 s")

    async def start(self) -> None:
        """Measure how long after its launch the service places an alert's order, and tells its user."""
        async with open_installation(self._stubs, 1) as installation:
            rounds = [await time_start(self._stubs, installation) for _ in range(self._rounds + 1)]
        ordered, told, slowest = (statistics.median(column) for column in zip(*rounds[1:], strict=True))
        show("Launch to a waiting alert's order", f"{ordered:.2f} s", "a third of the time to load everything")
        show("Launch to its message", f"{told:.2f} s; slowest alert to order meanwhile {slowest:.2f} s", "none")

    async def _against_baseline(self, name: str, replicas: int = 1, database: Mapping[str, str] | None = None) -> None:
        async with (
            open_baseline(self._stubs, _ACCOUNTS) as baseline,
            open_service(self._stubs, _ACCOUNTS, replicas=replicas, database=database) as service,
        ):
            (baseline_ms, baseline_rate, load), (ms, rate, _) = await self._medians([baseline, service])
        show(f"{name}: alert to order, median", f"{ms:.2f} ms / {baseline_ms:.2f} = {ms / baseline_ms:.1f} times", "6")
        show(f"{name}: orders a second", f"{rate:.0f} / {baseline_rate:.0f} = {rate / baseline_rate:.3f}", "0.17")
        show(f"{name}: the driver's load at the baseline's rate", f"{load:.2f} of a core", "below 1")

    async def _medians(self, targets: list[Target]) -> list[tuple[float, ...]]:
        """Return each target's median latency, orders a second and driver load.

        The targets take turns, and the first round is a warm-up that is not counted.
        """
        rounds: list[list[tuple[float, float, float]]] = [[] for _ in targets]
        for _ in range(self._rounds + 1):
            for target, figures in zip(targets, rounds, strict=True):
                latency = await orders.latency(self._stubs, target)
                throughput = await orders.throughput(self._stubs, target, 10 * _ACCOUNTS)
                figures.append((latency, throughput.orders_a_second, throughput.driver_load))
                await self._wait_until_quiet(target)
        return [tuple(map(statistics.median, zip(*figures[1:], strict=True))) for figures in rounds]

    async def _wait_until_quiet(self, target: Target) -> None:
        await chat.wait_for_notifications(self._stubs)
        await wait_until_idle(target)


_PARTS: dict[str, Callable[[Bench], Awaitable[None]]] = {
    part.__name__: part
    for part in (
        Bench.orders,
        Bench.detours,
        Bench.crowd,
        Bench.marks,
        Bench.history,
        Bench.commands,
        Bench.start,
        Bench.postgres,
    )
}


def show(measure: str, figure: str, aim: str) -> None:
    click.echo(f"{measure:<58} {figure:<52} aim: {aim}")


def _time_command(arguments: list[str]) -> float:
    started_at = time.perf_counter()
    subprocess.run(
        [sys.executable, "-m", "handlers", *arguments], input=b"buy BTCUSDT 1", capture_output=True, check=True
    )
    return time.perf_counter() - started_at


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(list(_PARTS)))
@click.option("--rounds", default=5, type=click.IntRange(1))
@click.option("--idle-seconds", default=600, type=click.IntRange(1))
def main(parts: tuple[str, ...], rounds: int, idle_seconds: int) -> None:
    """Run these PARTS, or all of them."""

    async def run() -> None:
        for name in parts or _PARTS:
            async with open_stub_server() as stubs:
                await _PARTS[name](Bench(stubs, rounds, idle_seconds))

    max_files = min(resource.getrlimit(resource.RLIMIT_NOFILE)[1], 65536)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max_files, max_files))
    click.echo(
        f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}; medians of {rounds} rounds"
    )
    asyncio.run(run())


main()
