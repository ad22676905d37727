"""Sends CoinDCX transfers, between an account's wallets or between accounts."""

from typing import Any

from botsvc.common.throttle import Priority
from botsvc.exchanges.coindcx.rest import TITLE, Rest
from botsvc.exchanges.errors import KeyRefused, NoAnswer, NoSuchOrder, Rejected
from botsvc.exchanges.ports import Credentials


async def send_transfer(
    rest: Rest, credentials: Credentials, route: str, fields: dict[str, Any], max_wait: float, required_key: str
) -> None:
    """Send a transfer at most once, and raise unless the reply confirms it.

    `required_key` describes the keys that may use the route, for the error message.
    """
    try:
        data = await rest.signed(credentials, f"wallets/{route}", fields, Priority.ORDER, max_wait)
    except KeyRefused as error:
        # A valid key that may not transfer also gets a 401. Polling will detect a key that is really invalid.
        raise Rejected(f"{error} This transfer needs {required_key}.") from None
    except NoSuchOrder as error:
        # On these routes a 404 is about a wallet, not an order.
        raise Rejected(str(error)) from None
    if not isinstance(data, dict) or "success" not in (data.get("status"), data.get("message")):
        raise NoAnswer(f"{TITLE} did not say whether it made the transfer.")
