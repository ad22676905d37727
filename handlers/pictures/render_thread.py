"""Draws away from the event loop."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

# One thread, because matplotlib is not thread-safe, and each more would compete with orders for the interpreter.
# A lock would not do: a caller who is cancelled lets go of it while the drawing goes on.
_EASEL = ThreadPoolExecutor(max_workers=1, thread_name_prefix="painter")


async def render_in_thread(draw: Callable[[], bytes]) -> bytes:
    return await asyncio.get_running_loop().run_in_executor(_EASEL, draw)
