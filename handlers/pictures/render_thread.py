"""Runs chart drawing in a dedicated thread, off the event loop."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

# One thread, because matplotlib is not thread-safe, and every extra thread would compete with orders for the GIL. A
# lock would not be enough: a cancelled caller releases it while the drawing continues.
_EXECUTOR = ThreadPoolExecutor(max_workers=1, thread_name_prefix="painter")


async def render_in_thread(draw: Callable[[], bytes]) -> bytes:
    return await asyncio.get_running_loop().run_in_executor(_EXECUTOR, draw)
