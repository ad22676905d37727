"""Starts the real service and the baseline relay, each in its own process."""

import asyncio
import os
import socket
import sys
import tempfile
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from benchmarks.seeding import Trader, seed
from benchmarks.stubs import StubServer
from botsvc.config import PREFIX, load_settings

_START_SECONDS = 180


@dataclass(frozen=True)
class Target:
    """A running system to measure: the service's replicas, or the baseline."""

    ports: list[int]
    processes: list[psutil.Process]
    traders: list[Trader]

    def cpu_seconds(self) -> float:
        return float(sum(sum(process.cpu_times()[:2]) for process in self.processes))

    def mebibytes(self) -> float:
        """Return the processes' total resident memory, in MiB."""
        return float(sum(process.memory_info().rss for process in self.processes)) / 2**20


@dataclass(frozen=True)
class Installation:
    """A seeded database, and the settings with which the service runs on it."""

    folder: Path
    environment: Mapping[str, str]
    traders: list[Trader]

    @asynccontextmanager
    async def serve(self) -> AsyncIterator[Target]:
        """Start one replica, and yield it as soon as its port takes connections."""
        port = _free_port()
        settings = {**self.environment, f"{PREFIX}PORT": str(port)}
        async with _running(self.folder / f"{port}.log", ["handlers", "serve"], settings, port) as process:
            yield Target([port], [process], self.traders)


@asynccontextmanager
async def open_installation(
    stubs: StubServer, accounts: int, fills: int = 0, database: Mapping[str, str] | None = None
) -> AsyncIterator[Installation]:
    """Seed a database in a temporary folder."""
    # In the working directory, because the system's temporary folder may be in memory.
    with tempfile.TemporaryDirectory(prefix=".bench-", dir=Path.cwd()) as folder:
        values = stubs.settings | {"DATA_DIR": folder} | dict(database or {})
        environment = {PREFIX + name: value for name, value in values.items()}
        traders = await asyncio.to_thread(seed, load_settings(environment), accounts, fills)
        yield Installation(Path(folder), environment, traders)


async def wait_until(condition: Callable[[], bool], what: str, seconds: float = _START_SECONDS) -> None:
    """Wait until `condition` holds, or exit the benchmark after `seconds` with a message that names `what`."""
    try:
        async with asyncio.timeout(seconds):
            while not condition():  # noqa: ASYNC110
                await asyncio.sleep(0.005)
    except TimeoutError:
        raise SystemExit(f"Waited {seconds} s for {what}.") from None


@asynccontextmanager
async def open_service(
    stubs: StubServer, accounts: int, *, fills: int = 0, replicas: int = 1, database: Mapping[str, str] | None = None
) -> AsyncIterator[Target]:
    """Seed a database and run the service on it.

    The service is ready once both streams of every account are up and its start-up polls are over. The benchmark exits
    afterwards if the service logged a traceback.
    """
    async with AsyncExitStack() as stack:
        installation = await stack.enter_async_context(open_installation(stubs, accounts, fills, database))
        started = [await stack.enter_async_context(installation.serve()) for _ in range(replicas)]
        ports, processes = [each.ports[0] for each in started], [each.processes[0] for each in started]
        target = Target(ports, processes, installation.traders)
        await wait_until(
            lambda: all(len(stubs.sockets[kind]) >= accounts for kind in ("spot", "futures")), "the streams"
        )
        await wait_until_idle(target)
        yield target
        _require_no_failure(installation.folder)


def _require_no_failure(folder: Path) -> None:
    for log in folder.glob("*.log"):
        if "Traceback" in (text := log.read_text()):
            raise SystemExit(f"The service failed during the run:\n{text[text.index('Traceback') :][:3000]}")


@asynccontextmanager
async def open_baseline(stubs: StubServer, accounts: int) -> AsyncIterator[Target]:
    """Run the baseline relay."""
    port = _free_port()
    async with _running(Path(os.devnull), ["benchmarks.relay", stubs.url, str(port)], {}, port) as process:
        yield Target([port], [process], [Trader(number) for number in range(1, accounts + 1)])


async def wait_until_idle(target: Target) -> None:
    """Wait until the target uses less than a third of a core, or for at most three minutes."""
    for _ in range(_START_SECONDS):
        before = target.cpu_seconds()
        await asyncio.sleep(1)
        if target.cpu_seconds() - before < 1 / 3:
            return


@asynccontextmanager
async def _running(
    log: Path, module: list[str], settings: Mapping[str, str], port: int
) -> AsyncIterator[psutil.Process]:
    """Run a Python module in a subprocess, wait until it listens on `port`, and kill it on exit."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith(PREFIX)} | dict(settings)
    with log.open("w") as output:
        # Run in the log's folder, so that no .env file is picked up.
        process = await asyncio.create_subprocess_exec(
            sys.executable,
            "-m",
            *module,
            env=environment | {"PYTHONPATH": str(Path(__file__).parents[1])},
            cwd=log.parent,
            stdout=output,
            stderr=output,
        )
    try:
        await wait_until(lambda: process.returncode is not None or _is_listening(port), f"{module[0]} to listen")
        if process.returncode is not None:
            raise SystemExit(log.read_text())  # noqa: ASYNC240
        yield psutil.Process(process.pid)
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        await process.wait()


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


def _is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
