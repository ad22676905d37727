"""One copy of the service, under a supervisor that starts it again."""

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
    def __init__(self, stage):
        self._stage = stage
        # Bound and never listening, so that the port is not given to anyone else during a restart.
        self._reserved = socket.socket()
        self._reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._reserved.bind(("127.0.0.1", 0))
        self.port = self._reserved.getsockname()[1]
        if sys.platform != "linux":
            self._reserved.close()
        self.log = bytearray()
        # While a process lives.
        self.pid = None
        self._wanted = asyncio.Event()
        self._supervisor = asyncio.create_task(self._supervise())

    def at(self, url):
        return f"http://127.0.0.1:{self.port}/{url.split('/', 3)[3]}"

    def start(self):
        self._wanted.set()

    def kill(self):
        """It stays dead until start()."""
        self._wanted.clear()
        self.signal(signal.SIGKILL)
        self.pid = None

    def signal(self, number):
        if self.pid:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    async def slots(self):
        """Its share of the accounts, in 64ths, as its metrics give it."""
        headers, timeout = {"Authorization": f"Bearer {self._stage.metrics_token}"}, aiohttp.ClientTimeout(total=3)
        with suppress(aiohttp.ClientError, TimeoutError):
            url = f"http://127.0.0.1:{self.port}/metrics"
            async with self._stage.http.get(url, headers=headers, timeout=timeout) as response:
                return int(re.search(r"^botsvc_slots_owned (\d+)", await response.text(), re.MULTILINE)[1])
        return 0

    async def close(self):
        self._supervisor.cancel()
        with suppress(asyncio.CancelledError):
            await self._supervisor
        self._reserved.close()

    async def _supervise(self):
        while await self._wanted.wait():
            # It ends by itself when it starts while its database is away.
            if await self._run() != -signal.SIGKILL:
                await asyncio.sleep(_RESTART_SECONDS)

    async def _run(self):
        stage, (reading, writing) = self._stage, PROCESSES.Pipe(duplex=False)
        environment = stage.world.environment | {"BOTSVC_PORT": str(self.port)}
        process = PROCESSES.Process(
            target=child.serve, args=(stage.folder, environment, stage.pace, stage.clock_error, writing, stage.sabotage)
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
