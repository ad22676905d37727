"""Runs the real `botsvc` command in a process of its own."""

import asyncio
import os
import re
import resource
import signal
import sys
from contextlib import asynccontextmanager, suppress

CLEAN_ENVIRONMENT = {name: value for name, value in os.environ.items() if not name.startswith("BOTSVC_")}
START_SECONDS = 90


@asynccontextmanager
async def spawner(folder):
    """Yield a function that starts `botsvc` in `folder`, and kill whatever it started on exit.

    Its `limits` maps a resource of `setrlimit` to the soft and the hard limit.
    """
    processes = []

    async def spawn(*arguments, environment=None, limits=None):
        def prepare():
            # Under nohup, the child would inherit an ignored SIGHUP.
            signal.signal(signal.SIGHUP, signal.SIG_DFL)
            for name, pair in (limits or {}).items():
                resource.setrlimit(name, pair)

        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-m", "handlers", *arguments),
            env=CLEAN_ENVIRONMENT | (environment or {}),
            cwd=folder,
            preexec_fn=prepare,
            stdout=asyncio.subprocess.PIPE,
            stderr=asyncio.subprocess.STDOUT,
        )
        processes.append(process)
        return process

    try:
        yield spawn
    finally:
        for process in processes:
            with suppress(ProcessLookupError):
                process.kill()
            await process.communicate()


async def output_until(process, pattern):
    """Read the process's output until it matches, and return the match."""
    output = ""
    async with asyncio.timeout(START_SECONDS):
        while not (found := re.search(pattern, output)):
            line = await process.stdout.readline()
            assert line, output
            output += line.decode()
    return found


async def serve_in_its_place(world, botsvc, until="the chat is loaded", limits=None):
    """Stop the world's service, and start it again as a process. Return the process once it has logged `until`."""
    await world.stop()
    process = await botsvc("serve", environment=world.environment | {"BOTSVC_LOG_LEVEL": "debug"}, limits=limits)
    world.log.write((await output_until(process, until)).string)
    return process
