"""The authentication and rate limit of Cobidex's spot host."""

import hashlib
from collections.abc import Mapping

from aiohttp import web

from botsvc.sandbox.exchanges.cobidex.gateway import WINDOW_SECONDS, CobidexGateway
from botsvc.sandbox.exchanges.cobidex.spot.fields import parameters
from botsvc.sandbox.exchanges.cobidex.spot.replies import SpotError, SpotRefusal, require
from botsvc.sandbox.exchanges.gateway import Gateway
from botsvc.sandbox.exchanges.model import SimAccount, Style
from botsvc.sandbox.exchanges.rate_limit import Limit
from botsvc.sandbox.exchanges.routes import Route
from botsvc.sandbox.exchanges.wire import Refusal, html_reply, whole_number

PREFIX = "/open/api"
TIME_WINDOW_SECONDS = 30


def signature(values: Mapping[str, str], secret: str) -> str:
    pairs = "".join(name + value for name, value in sorted(values.items()) if value and name != "sign")
    return hashlib.md5((pairs + secret).encode(), usedforsecurity=False).hexdigest()


class SpotGateway(Gateway):
    """Checks the spot host's signed parameters, and builds its error replies.

    It shares the futures gateway's clock, faults and request records, so that one set of controls serves both.
    """

    def __init__(self, style: Style, accounts: Mapping[str, SimAccount], futures: CobidexGateway) -> None:
        super().__init__(futures.clock, futures.rate_limit_per_second)
        self.faults, self.requests, self.counts = futures.faults, futures.requests, futures.counts
        self.bound_elsewhere: set[SimAccount] = set()
        self._notes = style == "notes"
        self._accounts = accounts
        self._futures = futures

    def key_of(self, request: web.Request, body: bytes) -> str | None:
        return parameters(request, body).get("api_key")

    def authenticate(self, request: web.Request, body: bytes) -> SimAccount:
        values = parameters(request, body)
        require(values.keys() >= {"api_key", "time", "sign"})
        require(not self._notes or all(values.values()))
        account = self._accounts.get(values["api_key"])
        if account is None or account.revoked:
            raise SpotRefusal(SpotError.SIGNATURE) if self._notes else Refusal(html_reply("401 Unauthorized", 401))
        require(values["sign"] == signature(values, account.secret), SpotError.SIGNATURE)
        require(account not in self.bound_elsewhere, SpotError.ADDRESS)
        sent = whole_number(values["time"]) or 0
        require(abs(sent / 1000 - self.clock.now()) <= TIME_WINDOW_SECONDS, SpotError.EXPIRED)
        return account

    def limits(self, route: Route, caller: str) -> list[Limit]:
        return [Limit(caller, self._futures.rate_limit_per_second * WINDOW_SECONDS, WINDOW_SECONDS)]

    def too_many_requests(self, retry_after_seconds: float) -> web.Response:
        return html_reply("429 Too Many Requests", 429)

    def server_error(self) -> web.Response:
        return html_reply("500 Internal Server Error", 500)

    def no_such_order(self) -> web.Response:
        return SpotError.NO_SUCH_ORDER.reply()

    def no_such_route(self, *, path_exists: bool) -> web.Response:
        return self._futures.no_such_route(path_exists=path_exists)
