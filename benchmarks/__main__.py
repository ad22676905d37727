"""Runs the benchmarks, and prints a line for each figure beside its aim."""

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
from benchmarks.processes import Target, open_baseline, open_service, wait_until_idle
from benchmarks.stubs import StubServer, open_stub_server
from tests.databases import PostgresServer

_ACCOUNTS, _MANY_ACCOUNTS = 200, 1000


class Bench:
    def __init__(self, outside: StubServer, rounds: int, idle_seconds: int) -> None:
        self._outside = outside
        self._rounds = rounds
        self._idle_seconds = idle_seconds

    async def orders(self) -> None:
        await self._against_baseline("SQLite")

    async def postgres(self) -> None:
        with closing(PostgresServer(durable=True)) as server:
            for replicas in (1, 2):
                await self._against_baseline(f"PostgreSQL x{replicas}", replicas, server.new_database().settings)

    async def detours(self) -> None:
        async with open_service(self._outside, 1) as service:
            # Longer than a price is cached, and than a connection is kept without use.
            await asyncio.sleep(70)
            requests, connections = await orders.extra_requests(self._outside, service)
        show(
            "Requests between an alert and its order, after 70 s idle",
            f"{requests}; new connections {connections}",
            "0",
        )

    async def crowd(self) -> None:
        async with open_service(self._outside, _MANY_ACCOUNTS) as service:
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
                f"{await chat.fill_to_message(self._outside, service, 500):.1f} ms",
                "50 ms",
            )
            bursts = []
            for _ in range(min(3, self._rounds)):
                await self._rest(service)
                bursts.append(await orders.burst(self._outside, service))
            answered, placed = (statistics.median(column) for column in zip(*bursts, strict=True))
            show("1,000 alerts in a second", f"slowest answer {answered:.2f} s; all placed after {placed:.2f} s", "3 s")

    async def marks(self) -> None:
        usual, jump = await mark_update(self._outside, 10_000)
        show("One mark against 10,000 positions", f"{usual:.1f} ms; a jump of 1.2%: {jump:.0f} ms", "20 ms")

    async def history(self) -> None:
        figures = []
        for fills in (100_000, 1_000_000):
            async with open_service(self._outside, _ACCOUNTS, fills=fills) as service:
                pnl = await chat.pnl(self._outside, service)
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
        for arguments in (["--help"], ["parse-alert", "-"]):
            seconds = [await asyncio.to_thread(_time_command, arguments) for _ in range(self._rounds)]
            show(f"botsvc {arguments[0]}", f"{statistics.median(seconds):.2f} s", "1 s")

    async def _against_baseline(self, name: str, replicas: int = 1, database: Mapping[str, str] | None = None) -> None:
        async with (
            open_baseline(self._outside, _ACCOUNTS) as baseline,
            open_service(self._outside, _ACCOUNTS, replicas=replicas, database=database) as service,
        ):
            (bare_ms, bare_rate, load), (ms, rate, _) = await self._medians([baseline, service])
        show(f"{name}: alert to order, median", f"{ms:.2f} ms / {bare_ms:.2f} = {ms / bare_ms:.1f} times", "6")
        show(f"{name}: orders a second", f"{rate:.0f} / {bare_rate:.0f} = {rate / bare_rate:.3f}", "0.17")
        show(f"{name}: the driver's load at the baseline's rate", f"{load:.2f} of a core", "below 1")

    async def _medians(self, targets: list[Target]) -> list[tuple[float, ...]]:
        """For each: latency, orders a second, and the driver's load. They take turns, after a round to warm up."""
        rounds: list[list[tuple[float, float, float]]] = [[] for _ in targets]
        for _ in range(self._rounds + 1):
            for target, figures in zip(targets, rounds, strict=True):
                latency = await orders.latency(self._outside, target)
                flow = await orders.throughput(self._outside, target, 10 * _ACCOUNTS)
                figures.append((latency, flow.orders_a_second, flow.driver_load))
                await self._rest(target)
        return [tuple(map(statistics.median, zip(*figures[1:], strict=True))) for figures in rounds]

    async def _rest(self, target: Target) -> None:
        await chat.wait_for_notifications(self._outside)
        await wait_until_idle(target)


_PARTS: dict[str, Callable[[Bench], Awaitable[None]]] = {
    part.__name__: part
    for part in (Bench.orders, Bench.detours, Bench.crowd, Bench.marks, Bench.history, Bench.commands, Bench.postgres)
}


def show(measure: str, figure: str, aim: str) -> None:
    click.echo(f"{measure:<58} {figure:<52} aim: {aim}")


def _time_command(arguments: list[str]) -> float:
    began = time.perf_counter()
    subprocess.run(
        [sys.executable, "-m", "handlers", *arguments], input=b"buy BTCUSDT 1", capture_output=True, check=True
    )
    return time.perf_counter() - began


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(list(_PARTS)))
@click.option("--rounds", default=5, type=click.IntRange(1))
@click.option("--idle-seconds", default=600, type=click.IntRange(1))
def main(parts: tuple[str, ...], rounds: int, idle_seconds: int) -> None:
    """Run these PARTS, or all of them."""

    async def run() -> None:
        for name in parts or _PARTS:
            async with open_stub_server() as outside:
                await _PARTS[name](Bench(outside, rounds, idle_seconds))

    most_files = min(resource.getrlimit(resource.RLIMIT_NOFILE)[1], 65536)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    click.echo(
        f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}; medians of {rounds} rounds"
    )
    asyncio.run(run())


main()
