"""Lets tasks wait for a condition that synchronous code makes true."""

import asyncio
from collections.abc import Callable
from contextlib import suppress


class ChangeNotifier:
    """Counts changes, and wakes the tasks that are waiting for one."""

    def __init__(self) -> None:
        self.version = 0
        self._next = asyncio.Event()

    def announce(self) -> None:
        self.version += 1
        self._next.set()
        self._next = asyncio.Event()

    async def until(self, condition: Callable[[], object], seconds: float | None = None) -> None:
        """Wait until the condition holds or `seconds` pass.

        A timeout does not raise, so the caller must check the condition again.
        """
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not condition():
                    await self._next.wait()
