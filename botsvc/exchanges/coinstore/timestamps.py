"""Telling whose a finished order was. It has lost its client id, but it keeps the timestamp that it was sent with.

Each of our timestamps ends in the same three digits. After a restart that still tells ours from all but one in a
thousand of the others, and the ledger then joins it to the unknown order that has the same terms.
"""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal

from botsvc.domain.orders import OrderReport
from botsvc.domain.plans import OrderPlan

# Any would do but a round one, which a program that counts in seconds would send.
_OUR_MILLISECOND = 617
_REMEMBERED = 500


@dataclass(frozen=True)
class _Sent:
    stamp: int
    client_id: str
    plan: OrderPlan

    def could_be(self, report: OrderReport) -> bool:
        plan = self.plan
        same_size = plan.spend is not None or plan.quantity == report.quantity
        return same_size and (plan.pair, plan.side, plan.price) == (report.pair, report.side, report.price)


class OrderTimestamps:
    def __init__(self) -> None:
        self._sent: deque[_Sent] = deque(maxlen=_REMEMBERED)

    def issue(self, plans: Mapping[str, OrderPlan], now: int) -> int:
        """The timestamp for one request. It is less than a second old."""
        stamp = now - (now - _OUR_MILLISECOND) % 1000
        self._sent.extend(_Sent(stamp, client_id, plan) for client_id, plan in plans.items())
        return stamp

    def client_id(self, report: OrderReport, stamp: int) -> str | None:
        """Empty if the order is not ours. None if it is, and only its terms can say which."""
        if stamp % 1000 != _OUR_MILLISECOND:
            return ""
        sent_then = [sent for sent in self._sent if sent.stamp == stamp]
        if not sent_then and self._sent and stamp > self._sent[0].stamp:
            return ""
        alike = {sent.client_id for sent in sent_then if sent.could_be(report)}
        return alike.pop() if len(alike) == 1 else None

    def spend_of(self, client_id: str | None) -> Decimal | None:
        return next((sent.plan.spend for sent in self._sent if sent.client_id == client_id), None)
