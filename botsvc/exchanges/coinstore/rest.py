"""Coinstore's REST client: request signing and error mapping."""

import hashlib
import hmac
from collections.abc import Callable
from typing import Any
from urllib.parse import urlencode

from botsvc.common.clock import to_millis
from botsvc.common.throttle import Priority, Throttle
from botsvc.common.timings import Timings
from botsvc.exchanges import wire
from botsvc.exchanges.coinstore.limits import BAN_SECONDS, LOOSELY_LIMITED, MAX_WAIT_SECONDS, PLACING, STRICTLY_LIMITED
from botsvc.exchanges.errors import ExchangeError, KeyRefused, NoAnswer, NoSuchOrder, NotSent, Rejected
from botsvc.exchanges.ports import Credentials
from botsvc.exchanges.server_clock import ServerClock
from botsvc.exchanges.transport import Reply, Transport, exchange_error_text

TITLE = "Coinstore"
_SIGNING_KEY_MILLIS = 30_000


class MarketClosed(Rejected):
    """The market is closed, either to this key or to everyone."""


_ERRORS: dict[str, type[ExchangeError]] = {
    # 3111 is a duplicate: an order with that client id exists, so it cannot be reported as not placed.
    **dict.fromkeys(("500", "502", "503", "504", "10001", "3111"), NoAnswer),
    **dict.fromkeys(("401", "1401", "3005"), KeyRefused),
    **dict.fromkeys(("3103", "4003"), NoSuchOrder),
    **dict.fromkeys(("3011", "3012", "3015", "3130"), MarketClosed),
    "429": NotSent,
}
# Our own wording, for codes where Coinstore's error text would not tell the user what to do.
_MESSAGES = {
    "429": f"{TITLE} is limiting requests.",
    "1401": f"{TITLE} refuses the key: its secret is wrong, or it is bound to another IP address.",
    **dict.fromkeys(("3012", "3015"), f"{TITLE} does not let this account trade that market. Ask its support."),
    **dict.fromkeys(("3013", "3014"), f"{TITLE} does not let this account trade spot. Ask its support."),
    "3113": f"{TITLE} says that the account lacks the funds.",
    "3130": (
        f"{TITLE} takes no API orders in that market from this key (error 3130), although it lists the market as "
        "open. Trade it in the app, or ask its support to allow it."
    ),
}


def signature(secret: str, millis: int, payload: str) -> str:
    """Sign a payload with a key derived from the secret and the 30-second period that `millis` falls in."""

    def digest(key: str, text: str) -> str:
        return hmac.new(key.encode(), text.encode(), hashlib.sha256).hexdigest()

    return digest(digest(secret, str(millis // _SIGNING_KEY_MILLIS)), payload)


class Rest:
    """A connection to Coinstore, for one API key or for public data.

    A request's `kind` is one of those in `limits`, and decides which rate limits count it.
    """

    def __init__(
        self, url: str, throttle: Throttle, server_clock: ServerClock, timings: Timings, credentials: Credentials | None
    ) -> None:
        self._url = url
        self._server_clock = server_clock
        self._credentials = credentials
        caller = hashlib.sha256(credentials.key.encode()).hexdigest() if credentials else None
        self._transport = Transport(TITLE, throttle, server_clock, timings, caller=caller, ban_seconds=BAN_SECONDS)

    async def get(
        self, path: str, query: dict[str, str | int], priority: Priority, kind: str = STRICTLY_LIMITED
    ) -> Any:
        return await self._call(path, urlencode(query), None, priority, kind)

    async def post(self, path: str, fields: dict[str, Any], priority: Priority, kind: str = STRICTLY_LIMITED) -> Any:
        return await self._call(path, "", lambda: fields, priority, kind)

    async def place(self, path: str, fields: Callable[[], dict[str, Any]], max_wait: float) -> Any:
        """Send an order request at most once. `fields` is called when the rate limit lets the request go."""
        return await self._call(path, "", fields, Priority.ORDER, PLACING, max_wait)

    async def close(self) -> None:
        await self._transport.close()

    def error(self, code: str, message: object) -> ExchangeError:
        """Return the exception for one of Coinstore's error codes."""
        text = f"{message} (error {code})" if message else f"error {code}"
        return _ERRORS.get(code, Rejected)(_MESSAGES.get(code) or exchange_error_text(TITLE, text, self._credentials))

    async def _call(
        self,
        path: str,
        query: str,
        fields: Callable[[], dict[str, Any]] | None,
        priority: Priority,
        kind: str,
        place_within: float | None = None,
    ) -> Any:
        credentials = self._credentials

        def sign() -> tuple[dict[str, str], str | None]:
            body = wire.dumps(fields()) if fields else None
            headers = {"Content-Type": "application/json", "exch-language": "en_US"}
            if credentials is not None:
                millis = to_millis(self._server_clock.now())
                digest = signature(credentials.secret, millis, query + (body or ""))
                headers |= {"X-CS-APIKEY": credentials.key, "X-CS-EXPIRES": str(millis), "X-CS-SIGN": digest}
            return headers, body

        if credentials is not None:
            await self._server_clock.learn()
        reply = await self._transport.request(
            "POST" if fields else "GET",
            f"{self._url}/{path}?{query}" if query else f"{self._url}/{path}",
            priority,
            route=kind if credentials else LOOSELY_LIMITED,
            sign=sign,
            place_within=place_within,
            patience=MAX_WAIT_SECONDS[priority],
        )
        return self._data(reply)

    def _data(self, reply: Reply) -> Any:
        """Return the payload of a successful reply, or raise its error. Most errors come with HTTP 200."""
        self._transport.require_answer(reply)
        body = reply.data if isinstance(reply.data, dict) else {}
        message, code = body.get("message") or body.get("msg"), body.get("code")
        if reply.status >= 300:
            raise self.error(str(code or reply.status), message)
        with wire.parsing_reply(TITLE):
            if int(wire.identifier(code)):
                raise self.error(str(code), message)
        return body.get("data")
