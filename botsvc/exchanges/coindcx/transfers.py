"""CoinDCX's transfers: between an account's wallets, and between accounts."""

from typing import Any

from botsvc.common.throttle import Priority
from botsvc.exchanges.coindcx.rest import TITLE, Rest
from botsvc.exchanges.errors import KeyRefused, NoAnswer, NoSuchOrder, Rejected
from botsvc.exchanges.ports import Credentials


async def send_transfer(
    rest: Rest, credentials: Credentials, route: str, fields: dict[str, Any], max_wait: float, whose_key: str
) -> None:
    """`whose_key` says which keys may use the route."""
    try:
        data = await rest.signed(credentials, f"wallets/{route}", fields, Priority.ORDER, max_wait)
    except KeyRefused as error:
        # A good key that may not transfer gets a 401 too. The polls find out one that is really bad.
        raise Rejected(f"{error} This transfer needs {whose_key}.") from None
    except NoSuchOrder as error:
        # Here a 404 is about a wallet.
        raise Rejected(str(error)) from None
    if not isinstance(data, dict) or "success" not in (data.get("status"), data.get("message")):
        raise NoAnswer(f"{TITLE} did not say whether it made the transfer.")
