"""Our names for orders. Each begins with the exchange's time of day, which holds when our own clock is set."""

import secrets
from datetime import datetime

from botsvc.common.clock import from_millis, to_millis

_TIME_DIGITS, _RANDOM_BYTES = 11, 9


def new_client_id(exchange_time: datetime) -> str:
    """Letters and digits, and under 32 of them, suit every exchange that takes one."""
    return f"b{to_millis(exchange_time):0{_TIME_DIGITS}x}{secrets.token_hex(_RANDOM_BYTES)}"


def made_at(client_id: str) -> datetime:
    """By the exchange's clock."""
    return from_millis(int(client_id[1 : 1 + _TIME_DIGITS], 16))
