"""Keeps the books' positions in step with the exchange's, for when a fill was never seen."""

import time
from collections.abc import Sequence
from datetime import timedelta

from sqlalchemy import Connection

from botsvc.domain.events import Ending, PositionLost
from botsvc.domain.markets import MarketKind
from botsvc.domain.positions import Position
from botsvc.services import accounting
from botsvc.services.core import Core
from botsvc.services.links import Link
from botsvc.storage import fills, outbox


class Audit:
    """A position and its fill are reported apart, so they are compared only once both have stood still."""

    def __init__(self, core: Core, link: Link) -> None:
        self._core = core
        self._link = link
        self._sizes: object = None
        self._still_since = 0.0
        self._is_done = False

    async def check(self, held: Sequence[Position], is_still: bool) -> None:
        sizes = {each.ref: each.quantity for each in held}
        if sizes != self._sizes or not is_still:
            self._sizes, self._still_since, self._is_done = sizes, time.monotonic(), False
        elif not self._is_done and time.monotonic() - self._still_since >= self._core.pace.sweep_seconds:
            self._is_done = await self._core.db.write(self._compare, held)

    def _compare(self, connection: Connection, held: Sequence[Position]) -> bool:
        link, lately = self._link, self._core.clock() - timedelta(seconds=self._core.pace.sweep_seconds)
        if any(fill.at > lately for fill in fills.latest(connection, [link.account_id], 1)):
            return False
        missing = accounting.adopt_positions(connection, link.account_id, link.kind, held)
        # A position that was liquidated and opened again between two looks shows nowhere else.
        for pair, side, quantity in missing if link.kind is MarketKind.PERPETUAL else ():
            lost = PositionLost(link.label, Ending.UNEXPLAINED, pair, side, quantity, None, None, None)
            outbox.add(connection, link.user_id, lost, self._core.clock())
        return True
