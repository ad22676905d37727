"""CoinDCX's REST client: request signing, rate limits and error mapping."""

import hashlib
import hmac
from typing import Any

from botsvc.common.clock import to_millis
from botsvc.common.throttle import Priority, RateLimit
from botsvc.common.timings import Timings
from botsvc.exchanges import wire
from botsvc.exchanges.errors import BelowMinimum, KeyRefused, NoSuchOrder, Rejected
from botsvc.exchanges.ports import Credentials
from botsvc.exchanges.server_clock import ServerClock
from botsvc.exchanges.transport import Reply, Transport, exchange_error_text

TITLE = "CoinDCX"
LIMITS = (
    RateLimit(16, 1, reserved=4),
    RateLimit(300, 60, route="orders/active_orders"),
    RateLimit(300, 60, route="orders/cancel_by_ids"),
)


def signature(credentials: Credentials, payload: str) -> str:
    return hmac.new(credentials.secret.encode(), payload.encode(), hashlib.sha256).hexdigest()


def _body(fields: dict[str, Any], millis: int) -> str:
    """Serialise a request body with its timestamp. In a batch, each order needs a timestamp too."""
    stamp = {"timestamp": millis}
    if "orders" not in fields:
        return wire.dumps(fields | stamp)
    orders = ",".join(wire.dumps(order | stamp) for order in fields["orders"])
    return f'{{"orders":[{orders}],"timestamp":{millis}}}'


class Rest:
    """A rate-limited connection to CoinDCX, for one API key or for public data."""

    def __init__(self, api_url: str, server_clock: ServerClock, timings: Timings, *, is_keyless: bool) -> None:
        self._api_url = api_url
        self._server_clock = server_clock
        self._transport = Transport(TITLE, LIMITS, server_clock, timings, is_keyless=is_keyless)

    async def get(self, url: str, **query: str) -> Any:
        """Send an unsigned GET and return the decoded reply."""
        return self._data(await self._transport.request("GET", url, Priority.LOOKUP, query=dict(query)), None)

    async def signed(
        self,
        credentials: Credentials,
        route: str,
        fields: dict[str, Any],
        priority: Priority,
        place_within: float | None = None,
        method: str = "POST",
    ) -> Any:
        """Send a signed request and return the decoded reply.

        `route` is under /exchange/v1/ unless it starts with a slash. With `place_within`, the request is sent at most
        once, and only if the rate limit allows it within that many seconds.
        """

        def sign() -> tuple[dict[str, str], str]:
            body = _body(fields, to_millis(self._server_clock.now()))
            return {"X-AUTH-APIKEY": credentials.key, "X-AUTH-SIGNATURE": signature(credentials, body)}, body

        await self._server_clock.learn()
        url = self._api_url + (route if route.startswith("/") else f"/exchange/v1/{route}")
        reply = await self._transport.request(method, url, priority, route=route, sign=sign, place_within=place_within)
        return self._data(reply, credentials)

    async def close(self) -> None:
        await self._transport.close()

    def _data(self, reply: Reply, credentials: Credentials | None) -> Any:
        """Return the body of a successful reply, or raise the matching ExchangeError."""
        self._transport.require_answer(reply)
        if reply.status < 300:
            return reply.data
        message = reply.data.get("message") if isinstance(reply.data, dict) else None
        reason = exchange_error_text(TITLE, message or f"HTTP {reply.status}", credentials)
        if reply.status == 401:
            raise KeyRefused(reason)
        # An unknown path is a 404 too. Only its message, "not_found", distinguishes it from an unknown order.
        if reply.status == 404 and message != "not_found":
            raise NoSuchOrder(reason)
        raise (BelowMinimum if "minimum order value" in str(message).lower() else Rejected)(reason)
