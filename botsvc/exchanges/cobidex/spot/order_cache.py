"""What a session remembers of its orders from one look to the next. Losing it costs only time."""

import time
from dataclasses import replace
from typing import TypeVar

from botsvc.domain.orders import OrderReport

T = TypeVar("T")

_ORDERS_KEPT = 1000


class OrderCache:
    def __init__(self, patience_seconds: float) -> None:
        self._patience_seconds = patience_seconds
        # When each order, if it is still in no list, is taken to have ended.
        self._ends_at: dict[str, float] = {}
        self._cancelled: dict[str, None] = {}
        self._with_fees: dict[str, OrderReport] = {}

    def record_cancel(self, order_id: str) -> None:
        _keep(self._cancelled, order_id, None)

    def record_listed(self, order_id: str) -> None:
        self._ends_at.pop(order_id, None)

    def has_left_the_book(self, order_id: str) -> bool:
        """For an order that is in no list. A new one may be listed late, and a cancelled order never reopens."""
        now = time.monotonic()
        _keep(self._ends_at, order_id, self._ends_at.get(order_id, now + self._patience_seconds))
        return order_id in self._cancelled or now >= self._ends_at[order_id]

    def store_fees(self, report: OrderReport) -> None:
        _keep(self._with_fees, report.exchange_id, report)

    def with_fees(self, report: OrderReport) -> OrderReport | None:
        """None unless they were read when just as much had filled."""
        kept = self._with_fees.get(report.exchange_id)
        if kept is None or kept.filled != report.filled:
            return None
        return replace(report, fee=kept.fee, coin_fee=kept.coin_fee, updated_at=kept.updated_at)


def _keep(kept: dict[str, T], order_id: str, value: T) -> None:
    kept[order_id] = value
    if len(kept) > _ORDERS_KEPT:
        del kept[next(iter(kept))]
