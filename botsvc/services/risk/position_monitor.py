"""Runs the guard's two checks on an account: liquidation warnings and stale data."""

import time
from collections.abc import Mapping
from decimal import Decimal
from itertools import product

from botsvc.domain.markets import MarketKind, Pair
from botsvc.services.base.context import ServiceContext
from botsvc.services.market_data.mark_prices import Band, MarkFeed
from botsvc.services.risk.liquidation_warnings import LiquidationWarningCheck
from botsvc.services.risk.monitor_state import MonitorState, PendingWrite
from botsvc.services.risk.stale_data import StaleDataCheck

# Distances from the mark, as shares of it, widest first.
_BAND_WIDTHS = (Decimal("0.08"), Decimal("0.02"), Decimal("0.005"))
# The corners to try double with each pair.
_MAX_BANDED_PAIRS = 3


class PositionMonitor:
    """Checks one account's positions in one kind of market against the mark prices.

    It does no I/O: the guard supplies its state and runs the writes that it returns.
    """

    def __init__(self, context: ServiceContext, kind: MarketKind, feed: MarkFeed, state: MonitorState) -> None:
        self._context = context
        self._kind = kind
        self._feed = feed
        capabilities = context.exchanges[state.account.exchange].venues[kind].traits
        self._started_at = time.monotonic()
        self._liquidation_warnings = LiquidationWarningCheck(context, kind, capabilities)
        self._stale_data = StaleDataCheck(context, kind, feed, self._started_at)
        # The current state. The guard replaces it whenever the account's positions, stops or warnings change.
        self.state = state

    @property
    def pairs(self) -> set[Pair]:
        return self.state.pairs

    def check(self, read_at: float | None) -> list[PendingWrite]:
        """Run both checks, and return the writes that are due, for one transaction.

        `read_at` is when the last complete read of the account's positions began, by `time.monotonic()`.
        """
        now, marks = self._context.clock(), self._usable_marks(read_at)
        return [
            *self._liquidation_warnings.check(self.state, marks, now),
            *self._stale_data.check(self.state, read_at, now),
        ]

    def calm_bands(self, read_at: float | None) -> dict[Pair, Band]:
        """Return a range of marks for each pair within which nothing would be due, or {} if none is found.

        Risk only grows toward the ends of a band, so it is enough to try each combination of the ends.
        """
        now, marks = self._context.clock(), self._usable_marks(read_at)
        if self.is_waiting or len(marks) < len(self.pairs) or len(marks) > _MAX_BANDED_PAIRS:
            return {}
        for width in _BAND_WIDTHS:
            bands = {pair: (mark - mark * width, mark + mark * width) for pair, mark in marks.items()}
            corners = (dict(zip(bands, corner, strict=True)) for corner in product(*bands.values()))
            if not any(any(self._liquidation_warnings.check(self.state, corner, now)) for corner in corners):
                return bands
        return {}

    @property
    def is_waiting(self) -> bool:
        """Whether something may come due with no move in price: a repeat, or the end of stale data."""
        return bool(self.state.warnings)

    def _usable_marks(self, read_at: float | None) -> Mapping[Pair, Decimal]:
        # Stored positions may have been closed while the service was down, so wait briefly for the first read.
        just_started = time.monotonic() - self._started_at < self._context.timings.explain_seconds
        if just_started and read_at is None and self._kind is not MarketKind.SPOT:
            return {}
        return self._feed.usable(self.pairs)
