"""Reads Cobidex's deposit records.

The request must name the user, and a record has neither an id nor a status.
"""

import re
from collections import Counter
from datetime import UTC, datetime, timezone
from typing import Any

from botsvc.common.throttle import Priority
from botsvc.domain.amounts import plain
from botsvc.domain.funds import Movement, MovementStatus
from botsvc.exchanges import wire
from botsvc.exchanges.cobidex.rest import TITLE
from botsvc.exchanges.cobidex.spot import parse
from botsvc.exchanges.cobidex.spot.rest import BadParameter, NoSuchUser, NotPermitted, SpotRest
from botsvc.exchanges.errors import Rejected

_MAX_EMAIL_LENGTH = 254


async def fetch_rows(rest: SpotRest, user: str) -> list[Any]:
    """Fetch a user's deposit records. `user` is an account number, an email address or a phone number."""
    refusals: list[Rejected] = []
    for field, value in _user_fields(user.strip()):
        try:
            data = await rest.post("user_balance_info", {field: value}, Priority.LOOKUP)
        except (NoSuchUser, NotPermitted, BadParameter) as refusal:
            refusals.append(refusal)
        else:
            return wire.rows(data["deposit_list"] or [])
    # Raise the most informative refusal.
    raise max(refusals, key=lambda refusal: (isinstance(refusal, NotPermitted), isinstance(refusal, NoSuchUser)))


def movements(rows: list[Any], zone: timezone | None) -> list[Movement]:
    """Parse deposit records, newest first.

    An id is made from the time, the amount, the asset and a count of identical records.
    """
    deposits: list[Movement] = []
    occurrences: Counter[str] = Counter()
    for row in sorted(rows, key=lambda row: str(row["created_at"]), reverse=True):
        asset, amount = row["symbol"].upper(), wire.amount(row["amount"])
        key = f"{row['created_at']} {plain(amount)} {asset}"
        occurrences[key] += 1
        at, fee = _time(row["created_at"], zone), wire.positive(row.get("fee"))
        deposits.append(Movement(f"{key} {occurrences[key]}", True, asset, amount, MovementStatus.DONE, at, fee))
    return deposits


def _user_fields(user: str) -> list[tuple[str, str]]:
    """Return each (field, value) that `user` could mean. Bare digits may be an account or a phone number."""
    if len(user) <= _MAX_EMAIL_LENGTH and re.fullmatch(r"[^@\s]+@[^@\s]+", user):
        return [("email", user)]
    digits = re.sub(r"[ ()-]", "", user.removeprefix("+"))
    if not re.fullmatch(r"[0-9]{1,18}", digits):
        raise Rejected(f"{TITLE} needs the account's number, email address or phone number.")
    return [("uid", digits), ("mobile_number", digits)] if digits == user else [("mobile_number", digits)]


def _time(value: Any, zone: timezone | None) -> datetime | None:
    if (at := parse.unix_time(value)) or zone is None:
        return at
    return datetime.strptime(value, "%Y-%m-%d %H:%M:%S").replace(tzinfo=zone).astimezone(UTC)
