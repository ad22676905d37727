"""Remembers facts about a session's spot orders between reads. Losing them costs only time."""

import time
from dataclasses import replace
from typing import TypeVar

from botsvc.domain.orders import OrderReport

T = TypeVar("T")

_MAX_ORDERS = 1000


class OrderCache:
    """A bounded record of which orders were cancelled, which are missing from the lists, and their fees."""

    def __init__(self, grace_seconds: float) -> None:
        self._grace_seconds = grace_seconds
        # When each order will be treated as ended if it is still in no list, by the monotonic clock.
        self._ends_at: dict[str, float] = {}
        self._cancelled: dict[str, None] = {}
        self._with_fees: dict[str, OrderReport] = {}

    def record_cancel(self, order_id: str) -> None:
        """Record that Cobidex accepted a request to cancel the order."""
        _put(self._cancelled, order_id, None)

    def record_listed(self, order_id: str) -> None:
        """Record that the order is in a list, which resets its grace period."""
        self._ends_at.pop(order_id, None)

    def has_left_the_book(self, order_id: str) -> bool:
        """Return whether an order that is in no list can be treated as ended.

        It can once we have cancelled it, or after a grace period that starts at the first call. The wait is needed
        because a new order may be listed late, and an order reported as cancelled never reopens.
        """
        now = time.monotonic()
        _put(self._ends_at, order_id, self._ends_at.get(order_id, now + self._grace_seconds))
        return order_id in self._cancelled or now >= self._ends_at[order_id]

    def store_fees(self, report: OrderReport) -> None:
        _put(self._with_fees, report.exchange_id, report)

    def with_fees(self, report: OrderReport) -> OrderReport | None:
        """Return the report with its cached fees, or None unless they were read at the same filled quantity."""
        cached = self._with_fees.get(report.exchange_id)
        if cached is None or cached.filled != report.filled:
            return None
        return replace(report, fee=cached.fee, coin_fee=cached.coin_fee, updated_at=cached.updated_at)


def _put(entries: dict[str, T], order_id: str, value: T) -> None:
    """Store a value, evicting the oldest entry if there are too many."""
    entries[order_id] = value
    if len(entries) > _MAX_ORDERS:
        del entries[next(iter(entries))]
