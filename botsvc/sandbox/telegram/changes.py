"""Lets tasks wait for a condition that synchronous code makes true."""

import asyncio
from collections.abc import Callable
from contextlib import suppress


class ChangeNotifier:
    def __init__(self) -> None:
        self.version = 0
        self._next = asyncio.Event()

    def announce(self) -> None:
        self.version += 1
        self._next.set()
        self._next = asyncio.Event()

    async def until(self, condition: Callable[[], object], seconds: float | None = None) -> None:
        """Returns when the condition holds or the time is up, so the caller must look again."""
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not condition():
                    await self._next.wait()
