"""Coinstore's authentication, and the rate limits that apply to each call."""

from collections.abc import Mapping

from aiohttp import web

from botsvc.sandbox.exchanges.clock import Clock
from botsvc.sandbox.exchanges.coinstore.limits import CALLS_PER_SECOND, UNLIMITED_FROM, ObservedLimits
from botsvc.sandbox.exchanges.coinstore.replies import BAD_KEY, SERVER_ERROR, TOO_FAST, UNAUTHORIZED, Errors, Rejected
from botsvc.sandbox.exchanges.gateway import Gateway
from botsvc.sandbox.exchanges.model import SimAccount, Style
from botsvc.sandbox.exchanges.rate_limit import Limit
from botsvc.sandbox.exchanges.routes import PublicRoute, Route
from botsvc.sandbox.exchanges.wire import Refusal, hmac_sha256, html_reply, json_reply, whole_number

PREFIX = "/api"
KEY_PERIOD_MILLISECONDS = 30_000
# Assumed: Coinstore publishes no window. This is how long one signing key lasts.
TIMESTAMP_WINDOW_SECONDS = 30
PUBLISHED_ADDRESS_LIMIT = Limit("address", 300, 3)
PUBLISHED_USER_CALLS = 120


class CoinstoreGateway(Gateway):
    """Checks Coinstore's signature headers, applies its rate limits, and builds its error replies."""

    key_header = "X-CS-APIKEY"

    def __init__(self, style: Style, accounts: Mapping[str, SimAccount]) -> None:
        super().__init__(Clock(), CALLS_PER_SECOND)
        self.field_limits = ObservedLimits()
        self.server_error_code = SERVER_ERROR
        self._style = style
        self._accounts = accounts
        self._errors = Errors(style)

    def signer(self, key: object, expires: object, signature: object, payload: bytes) -> SimAccount:
        """Return the account that signed the payload, or raise Rejected. The stream's login uses this too."""
        account = self._accounts.get(str(key))
        if account is None or account.revoked:
            raise Rejected(BAD_KEY, "signature-failed")
        sent = whole_number(expires)
        if sent is None or abs(sent / 1000 - self.clock.now()) > TIMESTAMP_WINDOW_SECONDS:
            raise Rejected(UNAUTHORIZED, "unauthorized")
        signing_key = hmac_sha256(account.secret, str(sent // KEY_PERIOD_MILLISECONDS).encode())
        if signature != hmac_sha256(signing_key, payload):
            raise Rejected(UNAUTHORIZED, "unauthorized")
        return account

    def authenticate(self, request: web.Request, body: bytes) -> SimAccount:
        key, expires, signature = (request.headers.get(name) for name in (self.key_header, "X-CS-EXPIRES", "X-CS-SIGN"))
        query = request.raw_path.partition("?")[2]
        try:
            return self.signer(key, expires, signature, query.encode(errors="replace") + body)
        except Rejected as rejected:
            raise Refusal(self._errors.gateway_error(rejected.code, rejected.text, 401)) from None

    def limits(self, route: Route, caller: str) -> list[Limit]:
        """Enforce the limits observed in the field, and return the published ones.

        The observed limits have error replies of their own, so this method raises Refusal for them itself.
        """
        if self.rate_limit_per_second >= UNLIMITED_FROM:
            return []
        if isinstance(route, PublicRoute):
            return [PUBLISHED_ADDRESS_LIMIT]
        if route.operation != "order":
            self._enforce_observed_limits(route.operation, caller)
        return [PUBLISHED_ADDRESS_LIMIT, Limit(caller, PUBLISHED_USER_CALLS, PUBLISHED_ADDRESS_LIMIT.seconds)]

    def _enforce_observed_limits(self, operation: str, key: str) -> None:
        if not self.field_limits.admit_from_address(self.rate_limit_per_second):
            response = self.too_many_requests(self.field_limits.ban_seconds)
        elif operation in ("place", "cancel") and not self.field_limits.admit_order_call(key, operation):
            response = json_reply({"code": TOO_FAST, "msg": "too frequent"})
        else:
            return
        self.rate_limited += 1
        raise Refusal(response)

    def too_many_requests(self, retry_after_seconds: float) -> web.Response:
        # Coinstore never says how long to wait.
        if self._style == "notes":
            return html_reply("429 Too Many Requests", 429)
        return self._errors.gateway_error(TOO_FAST, "too frequent", 429)

    def server_error(self) -> web.Response:
        if self.server_error_code == SERVER_ERROR:
            return self._errors.gateway_error(SERVER_ERROR, "server error", 500)
        return self._errors.reply(self.server_error_code, "server error")

    def no_such_order(self) -> web.Response:
        return self._errors.lookup_failed()

    def no_such_route(self, *, path_exists: bool) -> web.Response:
        return json_reply({"code": 404, "message": "no such service"}, 404)
