"""Runs one replica of the service in its own process."""

import asyncio
import multiprocessing
import os
import re
import signal
import socket
import sys
from contextlib import suppress

import aiohttp

from tests.faults.campaign import child

PROCESSES = multiprocessing.get_context("forkserver")
PROCESSES.set_forkserver_preload([child.__name__])
_RESTART_SECONDS = 0.5


class Replica:
    """One service process, with a supervisor task that restarts it and collects its log."""

    def __init__(self, env):
        self._env = env
        # Bound and never listening, so that the port is not given to anyone else during a restart.
        self._reserved = socket.socket()
        self._reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._reserved.bind(("127.0.0.1", 0))
        self.port = self._reserved.getsockname()[1]
        if sys.platform != "linux":
            self._reserved.close()
        self.log = bytearray()
        # None while no process is running.
        self.pid = None
        self._wanted = asyncio.Event()
        self._supervisor = asyncio.create_task(self._supervise())

    def at(self, url):
        """Return the URL with this replica's address in place of its own."""
        return f"http://127.0.0.1:{self.port}/{url.split('/', 3)[3]}"

    def start(self):
        self._wanted.set()

    def kill(self):
        """Send SIGKILL. The process is not restarted until `start` is called."""
        self._wanted.clear()
        self.signal(signal.SIGKILL)
        self.pid = None

    def signal(self, number):
        if self.pid:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    async def owned_shards(self):
        """Return how many shards the replica owns according to its metrics, or 0 if it does not answer."""
        headers, timeout = {"Authorization": f"Bearer {self._env.metrics_token}"}, aiohttp.ClientTimeout(total=3)
        with suppress(aiohttp.ClientError, TimeoutError):
            url = f"http://127.0.0.1:{self.port}/metrics"
            async with self._env.http.get(url, headers=headers, timeout=timeout) as response:
                return int(re.search(r"^botsvc_slots_owned (\d+)", await response.text(), re.MULTILINE)[1])
        return 0

    async def close(self):
        self._supervisor.cancel()
        with suppress(asyncio.CancelledError):
            await self._supervisor
        self._reserved.close()

    async def _supervise(self):
        while await self._wanted.wait():
            # The process exits by itself if its database is down when it starts.
            if await self._run() != -signal.SIGKILL:
                await asyncio.sleep(_RESTART_SECONDS)

    async def _run(self):
        env, (reading, writing) = self._env, PROCESSES.Pipe(duplex=False)
        environment = env.world.environment | {"BOTSVC_PORT": str(self.port)}
        process = PROCESSES.Process(
            target=child.serve, args=(env.folder, environment, env.timings, env.clock_error, writing, env.sabotage)
        )
        with writing:
            process.start()
        self.pid, output = process.pid, asyncio.StreamReader()
        try:
            await asyncio.get_running_loop().connect_read_pipe(lambda: asyncio.StreamReaderProtocol(output), reading)
            while text := await output.read(2**16):
                self.log += text
        finally:
            self.pid = None
            process.kill()
            process.join()
        return process.exitcode
