"""BitDAX's REST client: request signing, rate limits and error handling."""

import hashlib
import hmac
import re
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

from botsvc.common.clock import to_millis
from botsvc.common.throttle import Priority, RateLimit
from botsvc.common.timings import Timings
from botsvc.exchanges import wire
from botsvc.exchanges.errors import BelowMinimum, KeyRefused, NoSuchOrder, Rejected
from botsvc.exchanges.ports import Credentials
from botsvc.exchanges.server_clock import ServerClock
from botsvc.exchanges.transport import Reply, Transport, exchange_error_text

TITLE = "BitDAX"
LIMITS = (
    RateLimit(2, 1, reserved=1),
    # BitDAX refuses a nonce below the previous one, so only one request may be in flight at a time. One that hangs
    # must not hold up an exit, though: if it arrives after all, it is merely refused.
    RateLimit(1, 0, overtake_after=2),
)
_AUTH_STATUSES = (401, 403)
# BitDAX's error text when OTC orders are disabled for a user or for the whole exchange. It has no error code.
_OTC_DISABLED = re.compile(r"(auto|otc)[ _]orders?[ _](are )?disable", re.IGNORECASE)
# BitDAX publishes no minimum, and this error is the only sign of one.
_BELOW_MINIMUM = re.compile(r"order_min_qty|min_order_size", re.IGNORECASE)


class NoSuchRoute(NoSuchOrder):
    """A 404 or 405, which BitDAX returns both for a missing order and for a route that its version lacks."""


def signature(credentials: Credentials, nonce: str) -> str:
    """Return the HMAC-SHA256 of the key and the nonce. The path and the body are not signed."""
    signed = (credentials.key + nonce).encode()
    return hmac.new(credentials.secret.encode(), signed, hashlib.sha256).hexdigest().upper()


class Rest:
    """Sends requests to BitDAX, and signs them if it has credentials."""

    def __init__(
        self, api_url: str, server_clock: ServerClock, timings: Timings, credentials: Credentials | None
    ) -> None:
        self._api_url = api_url
        self._server_clock = server_clock
        self._credentials = credentials
        self._transport = Transport(TITLE, LIMITS, server_clock, timings, is_keyless=credentials is None)
        self._replicas = timings.replicas
        self._last_nonce = 0

    async def call(
        self,
        method: str,
        path: str,
        priority: Priority,
        *,
        query: dict[str, str | int] | None = None,
        fields: dict[str, Any] | None = None,
        place_within: float | None = None,
        has_other_form: bool = False,
    ) -> Any:
        """Send a request and return its JSON body, or raise the `ExchangeError` that fits the reply.

        Set `has_other_form` for a call made through `RouteFallback`, so that a 404 or 405 raises `NoSuchRoute` even
        when it comes as an error page.
        """
        if self._credentials is not None:
            await self._server_clock.learn()
        request = partial(
            self._transport.request,
            method,
            f"{self._api_url}/{path}",
            priority,
            query=query,
            sign=lambda: (self._signed_headers(), wire.dumps(fields) if fields else None),
            place_within=place_within,
        )
        reply = await request()
        # Another replica may have just used a later nonce, and BitDAX answers that as it does an invalid key.
        if reply.status in _AUTH_STATUSES and place_within is None and self._replicas.count > 1:
            reply = await request()
        # A 404 error page proves nothing about an order, but it is reason enough to try the request's other form.
        if reply.status in (404, 405) and (has_other_form or not reply.is_page):
            raise NoSuchRoute(f"{TITLE} does not know that order or request (HTTP {reply.status}).")
        self._transport.require_answer(reply)
        if reply.status < 300:
            return reply.data
        error_text = _error_text(reply)
        if _OTC_DISABLED.search(error_text):
            raise Rejected(
                f"{TITLE} does not let this account use OTC orders. Ask {TITLE} to allow them, or use a limit order."
            )
        refusal = BelowMinimum if _BELOW_MINIMUM.search(str(reply.data)) else Rejected
        error_class = KeyRefused if reply.status in _AUTH_STATUSES else refusal
        raise error_class(exchange_error_text(TITLE, error_text, self._credentials))

    async def close(self) -> None:
        await self._transport.close()

    def _signed_headers(self) -> dict[str, str]:
        if self._credentials is None:
            return {}
        self._last_nonce = max(self._last_nonce + 1, to_millis(self._server_clock.for_nonce()))
        nonce = str(self._last_nonce)
        return {"APIKEY": self._credentials.key, "NONCE": nonce, "SIGNATURE": signature(self._credentials, nonce)}


class RouteFallback:
    """Handles a request that has one form in the API reference and another on the server."""

    def __init__(self) -> None:
        self._server_first = False

    async def call(self, reference: Callable[[], Awaitable[Any]], server: Callable[[], Awaitable[Any]]) -> Any:
        """Try the form that last worked, at first the reference's, and then the other if that raises `NoSuchRoute`."""
        server_first = self._server_first
        try:
            return await (server if server_first else reference)()
        except NoSuchRoute:
            data = await (reference if server_first else server)()
            self._server_first = not server_first
            return data


def _error_text(reply: Reply) -> str:
    return "; ".join(dict.fromkeys(_messages(reply.data))) or f"HTTP {reply.status}"


def _messages(data: Any, depth: int = 0) -> list[str]:
    """Collect the messages in an error body.

    A 400 holds an error name at `type.message`, a list of errors for each field, or a bare list.
    """
    if isinstance(data, str):
        # Split a name such as NotEnoughFunds into words.
        is_name = re.fullmatch(r"(?:[A-Z][a-z]+){2,}", data)
        return [re.sub(r"(?<!^)(?=[A-Z])", " ", data).lower() if is_name else data]
    if depth > 4 or not isinstance(data, list | dict):
        return []
    if isinstance(data, list):
        return [message for item in data for message in _messages(item, depth + 1)]
    for key in ("message", "detail", "type"):
        if key in data:
            return _messages(data[key], depth + 1)
    return [f"{field}: {message}" for field, errors in data.items() for message in _messages(errors, depth + 1)]
