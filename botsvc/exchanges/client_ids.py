"""Client order ids: the ids that the service gives to its own orders.

Each starts with its creation time by the exchange's clock, which stays valid if our own clock is adjusted.
"""

import secrets
from datetime import datetime

from botsvc.common.clock import from_millis, to_millis

_TIME_DIGITS, _RANDOM_BYTES = 11, 9


def new_client_id(exchange_time: datetime) -> str:
    """Return a new, random client id that encodes `exchange_time`.

    It has only letters and digits, and fewer than 32 of them, which suits every exchange that takes a client id.
    """
    return f"b{to_millis(exchange_time):0{_TIME_DIGITS}x}{secrets.token_hex(_RANDOM_BYTES)}"


def made_at(client_id: str) -> datetime:
    """Return when a client id was created, by the exchange's clock."""
    return from_millis(int(client_id[1 : 1 + _TIME_DIGITS], 16))
