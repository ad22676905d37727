"""Identifies our finished Coinstore orders by their timestamps.

A finished order loses its client id, but keeps the timestamp that it was sent with. All of our timestamps end in the
same three digits. Even after a restart, that distinguishes our orders from all but one in a thousand of the others, and
the order tracker then matches one to the order of unknown outcome that has the same terms.
"""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal

from botsvc.domain.orders import OrderReport
from botsvc.domain.plans import OrderPlan

# Any value works except a round one, which a program that counts in whole seconds would send.
_OUR_MILLISECOND = 617
_MAX_ORDERS = 500


@dataclass(frozen=True)
class _SentOrder:
    stamp: int
    client_id: str
    plan: OrderPlan

    def could_be(self, report: OrderReport) -> bool:
        plan = self.plan
        same_size = plan.spend is not None or plan.quantity == report.quantity
        return same_size and (plan.pair, plan.side, plan.price) == (report.pair, report.side, report.price)


class OrderTimestamps:
    """Issues the timestamps of our orders, and remembers the latest orders sent with them."""

    def __init__(self) -> None:
        self._sent: deque[_SentOrder] = deque(maxlen=_MAX_ORDERS)

    def issue(self, plans: Mapping[str, OrderPlan], now: int) -> int:
        """Return the timestamp for one request, less than a second before `now`, and remember its orders."""
        stamp = now - (now - _OUR_MILLISECOND) % 1000
        self._sent.extend(_SentOrder(stamp, client_id, plan) for client_id, plan in plans.items())
        return stamp

    def client_id(self, report: OrderReport, stamp: int) -> str | None:
        """Return the client id of the order that was sent with this timestamp.

        Return "" if the order is not ours, and None if it seems to be ours but only its terms can say which.
        """
        if stamp % 1000 != _OUR_MILLISECOND:
            return ""
        same_stamp = [sent for sent in self._sent if sent.stamp == stamp]
        if not same_stamp and self._sent and stamp > self._sent[0].stamp:
            return ""
        matching_ids = {sent.client_id for sent in same_stamp if sent.could_be(report)}
        return matching_ids.pop() if len(matching_ids) == 1 else None

    def spend_of(self, client_id: str | None) -> Decimal | None:
        """Return the amount that a remembered market buy was to spend, or None."""
        return next((sent.plan.spend for sent in self._sent if sent.client_id == client_id), None)
