"""Cobidex's authentication and rate limits."""

import itertools
from collections.abc import Mapping

from aiohttp import web

from botsvc.sandbox.exchanges.clock import Clock
from botsvc.sandbox.exchanges.cobidex.errors import Error
from botsvc.sandbox.exchanges.gateway import Gateway
from botsvc.sandbox.exchanges.model import SimAccount, Style
from botsvc.sandbox.exchanges.rate_limit import Limit
from botsvc.sandbox.exchanges.routes import Route
from botsvc.sandbox.exchanges.wire import hmac_sha256, html_reply, whole_number

PREFIX = "/fapi/v1"
MAX_LAG_SECONDS = 5
MAX_LEAD_SECONDS = 1
CALLS_PER_SECOND = 3
WINDOW_SECONDS = 2
# Each of these routes has its own, higher rate limit.
FAST_ROUTES = {f"{PREFIX}/cancel", f"{PREFIX}/myTrades", f"{PREFIX}/account"}
FAST_CALLS_PER_WINDOW = 20


def not_found() -> web.Response:
    return html_reply("404 Not Found", 404)


class CobidexGateway(Gateway):
    """Checks the futures host's key, timestamp and signature headers, and builds its error replies."""

    key_header = "X-CH-APIKEY"

    def __init__(self, style: Style, accounts: Mapping[str, SimAccount]) -> None:
        super().__init__(Clock(), CALLS_PER_SECOND)
        self._style: Style = style
        self._accounts = accounts
        # The two codes alternate, so that the code does not reveal whether the request was acted on.
        self._unknown_outcomes = itertools.cycle((Error.UNEXPECTED, Error.TIMEOUT))

    def authenticate(self, request: web.Request, body: bytes) -> SimAccount:
        account = self._accounts.get(request.headers.get(self.key_header, ""))
        if account is None or account.revoked:
            raise Error.KEY.refusal(self._style)
        stamp = request.headers.get("X-CH-TS", "")
        sent = whole_number(stamp)
        if sent is None or not -MAX_LAG_SECONDS <= sent / 1000 - self.clock.now() <= MAX_LEAD_SECONDS:
            raise Error.CLOCK.refusal(self._style)
        signed = (stamp + request.method + request.raw_path).encode() + body
        if request.headers.get("X-CH-SIGN", "").lower() != hmac_sha256(account.secret, signed):
            raise Error.SIGNATURE.refusal(self._style)
        return account

    def limits(self, route: Route, caller: str) -> list[Limit]:
        calls = self.rate_limit_per_second * WINDOW_SECONDS
        if route.path in FAST_ROUTES:
            return [Limit(f"{caller} {route.path}", max(calls, FAST_CALLS_PER_WINDOW), WINDOW_SECONDS)]
        return [Limit(caller, calls, WINDOW_SECONDS)]

    def too_many_requests(self, retry_after_seconds: float) -> web.Response:
        return Error.RATE.reply(self._style)

    def server_error(self) -> web.Response:
        if self._style == "notes":
            return next(self._unknown_outcomes).reply(self._style)
        return html_reply("504 Gateway Time-out", 504)

    def no_such_order(self) -> web.Response:
        return Error.NO_SUCH_ORDER.reply(self._style)

    def no_such_route(self, *, path_exists: bool) -> web.Response:
        return html_reply("405 Method Not Allowed", 405) if path_exists else not_found()
