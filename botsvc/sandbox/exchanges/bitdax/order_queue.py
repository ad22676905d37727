"""Delays matching and cancelling, because BitDAX replies first and acts a moment later."""

import asyncio
from collections.abc import Callable

from botsvc.sandbox.exchanges.background import BackgroundTasks
from botsvc.sandbox.exchanges.matching import MatchingEngine
from botsvc.sandbox.exchanges.model import SimOrder


class OrderQueue:
    """Matches or cancels an order after `delay_seconds`, if it is still open then."""

    def __init__(self, engine: MatchingEngine, background: BackgroundTasks) -> None:
        self.delay_seconds = 0.05
        self._engine = engine
        self._background = background

    def match(self, order: SimOrder) -> None:
        # An order that does not cross now is resting already, and is left to the next price change.
        if self._engine.crosses(order):
            self._background.start(self._later(order, self.delay_seconds, lambda: self._engine.match(order)))

    def cancel(self, order: SimOrder) -> None:
        self._background.start(self._later(order, self.delay_seconds, lambda: self._engine.end(order, "cancelled")))

    async def _later(self, order: SimOrder, seconds: float, change: Callable[[], None]) -> None:
        await asyncio.sleep(seconds)
        if order.status == "open":
            change()
