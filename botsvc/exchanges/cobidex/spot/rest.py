"""Cobidex's spot REST client: request signing and error mapping.

A signed GET has the API key in its query string, so no URL from here may reach a log or an error message.
"""

import re
from collections.abc import Mapping
from decimal import Decimal
from typing import Any
from urllib.parse import urlencode

from botsvc.common.clock import to_millis
from botsvc.common.redaction import HIDDEN
from botsvc.common.throttle import Priority
from botsvc.domain.amounts import plain
from botsvc.exchanges.cobidex.rest import SHARED_LIMIT, SPOT_PATH, TITLE, spot_signature
from botsvc.exchanges.errors import BelowMinimum, ExchangeError, KeyRefused, NoAnswer, NoSuchOrder, NotSent, Rejected
from botsvc.exchanges.ports import Credentials
from botsvc.exchanges.server_clock import ServerClock
from botsvc.exchanges.transport import Reply, Transport, exchange_error_text

Value = str | int | Decimal


class BadParameter(Rejected):
    """Cobidex refused a parameter. It also answers this way about a market that has closed."""


class NoSuchUser(Rejected):
    """Cobidex does not know the user whose records were requested."""


class NotPermitted(Rejected):
    """The key is valid, but may not read that user's records."""


# Each known code has our own wording, because Cobidex's error text may be in Chinese.
_ERRORS: dict[str, tuple[type[ExchangeError], str]] = {
    # Not in the reference. Sibling exchanges use it, and Cobidex publishes no minimum.
    "6": (BelowMinimum, "the order is below the minimum"),
    "19": (Rejected, "not enough funds"),
    "22": (NoSuchOrder, "there is no such order"),
    "100004": (BadParameter, "a parameter is not valid"),
    "100005": (KeyRefused, "the key or its signature is not valid"),
    "100007": (KeyRefused, "the key may not be used from this IP address"),
    "100008": (NotSent, "the request's time is too far from its own"),
    "110020": (NoSuchUser, "there is no such user"),
    "110032": (NotPermitted, "this key may not read that user's records"),
}
# A refusal may echo the request: its URL, a part of its query, or its signature.
_ECHOED_REQUEST = re.compile(r"\S*(?:://|/open/api|api_key=|sign=|[0-9a-fA-F]{32})\S*")


class SpotRest:
    """A client of the spot API. It signs every request if it has credentials."""

    def __init__(
        self, url: str, transport: Transport, server_clock: ServerClock, credentials: Credentials | None
    ) -> None:
        self._url = url + SPOT_PATH
        self._transport = transport
        self._server_clock = server_clock
        self._credentials = credentials

    async def get(self, route: str, priority: Priority, **fields: Value) -> Any:
        return await self._call("GET", route, fields, priority, None)

    async def post(
        self, route: str, fields: Mapping[str, Value], priority: Priority, place_within: float | None = None
    ) -> Any:
        """Send a POST. With `place_within`, send it at most once, within that many seconds."""
        return await self._call("POST", route, fields, priority, place_within)

    async def close(self) -> None:
        await self._transport.close()

    async def _call(
        self, method: str, route: str, fields: Mapping[str, Value], priority: Priority, place_within: float | None
    ) -> Any:
        query: dict[str, str | int] = {}

        def sign() -> tuple[dict[str, str], str | None]:
            if method == "POST":
                return {"Content-Type": "application/x-www-form-urlencoded"}, urlencode(self._signed(fields))
            # The query is filled in only when the rate limit lets the request go, so that its time is fresh.
            query.update(self._signed(fields))
            return {}, None

        if self._credentials is not None:
            await self._server_clock.learn()
        reply = await self._transport.request(
            method,
            f"{self._url}/{route}",
            priority,
            route=SHARED_LIMIT,
            query=query,
            sign=sign,
            place_within=place_within,
        )
        return self._data(reply)

    def _signed(self, fields: Mapping[str, Value]) -> dict[str, str]:
        """Return the fields as text, adding the key, time and signature if there are credentials."""
        texts = {name: plain(value) if isinstance(value, Decimal) else str(value) for name, value in fields.items()}
        if self._credentials is None:
            return texts
        texts |= {"api_key": self._credentials.key, "time": str(to_millis(self._server_clock.now()))}
        return texts | {"sign": spot_signature(self._credentials.secret, texts)}

    def _data(self, reply: Reply) -> Any:
        """Return the payload of a successful reply, or raise the matching ExchangeError."""
        # In the API reference a 401 always means a refused key, and its body need not be JSON.
        if reply.status == 401 and self._credentials is not None:
            raise KeyRefused(f"{TITLE} does not accept the key (HTTP 401).")
        self._transport.require_answer(reply)
        data = reply.data if isinstance(reply.data, dict) else {}
        code = str(data.get("code"))
        if reply.status < 300 and code == "0":
            return data.get("data")
        if code in _ERRORS:
            error, message = _ERRORS[code]
            raise error(exchange_error_text(TITLE, message, None))
        # Only a code above zero, or a 4xx, is documented as a refusal.
        if reply.status < 300 and not code.isdecimal():
            raise NoAnswer(f"{TITLE} sent a reply that is neither a success nor a refusal.")
        message = str(data.get("msg") or (f"error {code}" if code.isdecimal() else f"HTTP {reply.status}"))
        raise Rejected(exchange_error_text(TITLE, _ECHOED_REQUEST.sub(HIDDEN, message[:1000]), self._credentials))
