"""Notifies a user when the prices or positions that the guard relies on go stale, and when they are fresh again."""

import time
from collections.abc import Iterator
from datetime import datetime
from functools import partial

from sqlalchemy import Connection

from botsvc.domain.events import GuardDataStale
from botsvc.domain.liquidation import WarningState
from botsvc.domain.markets import MarketKind, Pair
from botsvc.services.base.context import ServiceContext
from botsvc.services.market_data.mark_prices import MarkFeed
from botsvc.services.risk.monitor_state import MonitorState, PendingWrite
from botsvc.storage.repositories import outbox, risk_warnings

# The subject under which a stale-data warning is stored among the liquidation warnings.
STALE_DATA_SUBJECT = "blind"


class StaleDataCheck:
    """Tracks the age of one account's marks and positions in one kind of market. Ages are by `time.monotonic()`."""

    def __init__(self, context: ServiceContext, kind: MarketKind, feed: MarkFeed, started_at: float) -> None:
        self._context = context
        self._kind = kind
        self._feed = feed
        self._started_at = started_at
        self._followed_since: dict[Pair, float] = {}

    def check(self, state: MonitorState, read_at: float | None, now: datetime) -> Iterator[PendingWrite]:
        """Yield a write if some data has just gone stale, or if all of it is fresh again.

        `read_at` is when the last complete read of the account's positions began.
        """
        monotonic_now, pairs = time.monotonic(), state.pairs
        self._followed_since = {pair: self._followed_since.get(pair, monotonic_now) for pair in pairs}
        cutoff = monotonic_now - self._context.timings.blind_after_seconds
        # For each source of data: when it was last updated, and since when it has been needed.
        sources = {
            f"the price of {pair.symbol}": (self._feed.updated_at(pair), self._followed_since[pair]) for pair in pairs
        }
        if pairs and self._kind is not MarketKind.SPOT:
            sources["your positions"] = (read_at or 0, self._started_at)
        was_stale = STALE_DATA_SUBJECT in state.warnings
        # After a restart, data gets the full time to arrive before it is called stale. Only real data ends a warning.
        stale = sorted(
            name
            for name, (updated_at, needed_since) in sources.items()
            if (updated_at if was_stale else max(updated_at, needed_since)) < cutoff
        )
        if bool(stale) != was_stale:
            yield partial(self._record_and_notify, state=state, stale=tuple(stale), now=now)

    def _record_and_notify(
        self, connection: Connection, state: MonitorState, stale: tuple[str, ...], now: datetime
    ) -> None:
        account = state.account
        if stale:
            risk_warnings.save(connection, account.id, self._kind, STALE_DATA_SUBJECT, WarningState(told_at=now))
        else:
            risk_warnings.remove(connection, account.id, self._kind, [STALE_DATA_SUBJECT])
        event = GuardDataStale(self._context.label(account), stale, len(state.stops))
        outbox.add(connection, account.user_id, event, now)
