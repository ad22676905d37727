"""Cobidex's futures REST client: request signing and error mapping."""

from typing import Any
from urllib.parse import urlencode, urlsplit

from botsvc.common.clock import to_millis
from botsvc.common.throttle import Priority
from botsvc.exchanges import wire
from botsvc.exchanges.cobidex.rest import FUTURES_PATH, ROUTES_WITH_OWN_LIMIT, SHARED_LIMIT, TITLE, signature
from botsvc.exchanges.errors import ExchangeError, KeyRefused, NoAnswer, NoSuchOrder, NotSent, Rejected
from botsvc.exchanges.ports import Credentials
from botsvc.exchanges.server_clock import ServerClock
from botsvc.exchanges.transport import Reply, Transport, exchange_error_text

_RATE_LIMITED, _WRONG_CLOCK = "-1003", "-1021"
_ERRORS: dict[str, type[ExchangeError]] = {
    **dict.fromkeys(("-1000", "-1001", "-1006", "-1007"), NoAnswer),
    **dict.fromkeys(("-1002", "-1022", "-2015"), KeyRefused),
    "-2013": NoSuchOrder,
}
# A timestamp may be 5 seconds behind Cobidex's clock but only 1 ahead, and we know that clock to about 2 seconds. So
# timestamps are set back to the middle of the window.
_LAG_MILLIS = 2000


class NoSuchRoute(Rejected):
    """The route that sets leverage, which is not in the API reference, answered 404."""


class FuturesRest:
    """A client of the futures API. It signs every request if it has credentials."""

    def __init__(
        self, url: str, transport: Transport, server_clock: ServerClock, credentials: Credentials | None
    ) -> None:
        self._url = url + FUTURES_PATH
        self._server_clock = server_clock
        self._credentials = credentials
        self._transport = transport

    async def get(self, route: str, priority: Priority, **query: str | int) -> Any:
        return await self._call("GET", f"{route}?{urlencode(query)}" if query else route, None, priority, None)

    async def post(self, route: str, fields: dict[str, Any], place_within: float | None = None) -> Any:
        """Send a POST at order priority. With `place_within`, send it at most once, within that many seconds."""
        return await self._call("POST", route, wire.dumps(fields), Priority.ORDER, place_within)

    async def close(self) -> None:
        await self._transport.close()

    async def _call(
        self, method: str, route: str, body: str | None, priority: Priority, place_within: float | None
    ) -> Any:
        url, credentials = f"{self._url}/{route}", self._credentials

        def sign() -> tuple[dict[str, str], str | None]:
            if credentials is None:
                return {}, body
            millis = to_millis(self._server_clock.now()) - _LAG_MILLIS
            digest = signature(credentials.secret, millis, method, f"{urlsplit(self._url).path}/{route}", body or "")
            return {"X-CH-APIKEY": credentials.key, "X-CH-TS": str(millis), "X-CH-SIGN": digest}, body

        if credentials is not None:
            await self._server_clock.learn()
        name = route.partition("?")[0]
        rate_limit = name if name in ROUTES_WITH_OWN_LIMIT else SHARED_LIMIT
        reply = await self._transport.request(
            method, url, priority, route=rate_limit, sign=sign, place_within=place_within
        )
        return self._data(reply, route)

    def _data(self, reply: Reply, route: str) -> Any:
        """Return the payload of a successful reply, or raise the matching ExchangeError.

        An error can come with HTTP 200, and a success can come in the same envelope as an error.
        """
        if reply.status == 404 and route == "edit_lever":
            raise NoSuchRoute(f"{TITLE}'s API offers no way to set the leverage.")
        self._transport.require_answer(reply)
        data = reply.data
        code = str(data["code"]) if isinstance(data, dict) and "code" in data else None
        if reply.status < 300 and code in (None, "0"):
            return data if code is None else data.get("data")
        reason = exchange_error_text(
            TITLE, (data.get("msg") if code else None) or code or f"HTTP {reply.status}", self._credentials
        )
        if code == _RATE_LIMITED:
            self._transport.slow_down()
        if code in (_RATE_LIMITED, _WRONG_CLOCK):
            raise NotSent(reason)
        raise _ERRORS.get(code or "", KeyRefused if reply.status == 401 else Rejected)(reason)
