"""BitDAX's signing, rate limits and errors."""

import hashlib
import hmac
import re
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

from botsvc.clock import to_millis
from botsvc.exchanges import wire
from botsvc.exchanges.errors import KeyRefused, NoSuchOrder, Rejected
from botsvc.exchanges.ports import Credentials
from botsvc.exchanges.server_clock import ServerClock
from botsvc.exchanges.transport import Reply, Transport, their_words
from botsvc.pace import Pace
from botsvc.throttle import Limit, Priority

TITLE = "BitDAX"
LIMITS = (
    Limit(2, 1, reserved=1),
    # A nonce below the last is refused, so requests must not overtake each other.
    Limit(1, 0),
)
_DENIED = (401, 403)
# Its words for a user, or a whole exchange, that may not use OTC orders. They come with no code of their own.
_NO_OTC = re.compile(r"(auto|otc)[ _]orders?[ _](are )?disable", re.IGNORECASE)


class NoSuchRoute(NoSuchOrder):
    """A 404 or 405. BitDAX answers alike for a missing order and for a route that its version lacks."""


def signature(credentials: Credentials, nonce: str) -> str:
    signed = (credentials.key + nonce).encode()
    return hmac.new(credentials.secret.encode(), signed, hashlib.sha256).hexdigest().upper()


class Rest:
    def __init__(self, api_url: str, server_clock: ServerClock, pace: Pace, credentials: Credentials | None) -> None:
        self._api_url = api_url
        self._server_clock = server_clock
        self._credentials = credentials
        self._transport = Transport(TITLE, LIMITS, server_clock, pace, is_keyless=credentials is None)
        self._replicas = pace.replicas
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
        # Another replica's nonce may have overtaken this one, which is answered like a dead key.
        if reply.status in _DENIED and place_within is None and self._replicas.count > 1:
            reply = await request()
        # A page's 404 proves nothing of an order, but it is enough to try a request's other form.
        if reply.status in (404, 405) and (has_other_form or not reply.is_page):
            raise NoSuchRoute(f"{TITLE} does not know that order or request (HTTP {reply.status}).")
        self._transport.require_answer(reply)
        if reply.status < 300:
            return reply.data
        complaint = _complaint(reply)
        if _NO_OTC.search(complaint):
            raise Rejected(
                f"{TITLE} does not let this account use OTC orders. Ask {TITLE} to allow them, or use a limit order."
            )
        refusal = KeyRefused if reply.status in _DENIED else Rejected
        raise refusal(their_words(TITLE, complaint, self._credentials))

    async def close(self) -> None:
        await self._transport.close()

    def _signed_headers(self) -> dict[str, str]:
        if self._credentials is None:
            return {}
        self._last_nonce = max(self._last_nonce + 1, to_millis(self._server_clock.for_nonce()))
        nonce = str(self._last_nonce)
        return {"APIKEY": self._credentials.key, "NONCE": nonce, "SIGNATURE": signature(self._credentials, nonce)}


class TwoForms:
    """A request that the reference and the server spell differently. It remembers the form that worked."""

    def __init__(self) -> None:
        self._server_first = False

    async def call(self, reference: Callable[[], Awaitable[Any]], server: Callable[[], Awaitable[Any]]) -> Any:
        server_first = self._server_first
        try:
            return await (server if server_first else reference)()
        except NoSuchRoute:
            data = await (reference if server_first else server)()
            self._server_first = not server_first
            return data


def _complaint(reply: Reply) -> str:
    return "; ".join(dict.fromkeys(_messages(reply.data))) or f"HTTP {reply.status}"


def _messages(data: Any, depth: int = 0) -> list[str]:
    """A 400 is a name at type.message, a list of faults for each field, or a bare list."""
    if isinstance(data, str):
        # NotEnoughFunds reads better as words.
        is_name = re.fullmatch(r"(?:[A-Z][a-z]+){2,}", data)
        return [re.sub(r"(?<!^)(?=[A-Z])", " ", data).lower() if is_name else data]
    if depth > 4 or not isinstance(data, list | dict):
        return []
    if isinstance(data, list):
        return [message for item in data for message in _messages(item, depth + 1)]
    for key in ("message", "detail", "type"):
        if key in data:
            return _messages(data[key], depth + 1)
    return [f"{field}: {message}" for field, faults in data.items() for message in _messages(faults, depth + 1)]
