"""Replies that the simulators do not produce."""

from decimal import Decimal

from botsvc.common.clock import system_clock
from botsvc.domain.orders import OrderStatus
from botsvc.exchanges.bitdax import parse
from botsvc.exchanges.server_clock import ServerClock


def test_bitdax_order_closed_with_a_remainder_is_not_a_full_fill():
    row = {"id": 1, "pair": "BTC-USDT", "operation": 0, "type": 0, "state": 1, "quantity": 1, "quantity_left": "0.9"}
    report = parse.order(row, ServerClock(system_clock, None))
    assert (report.state, report.filled) == (OrderStatus.CANCELLED, Decimal("0.1"))
