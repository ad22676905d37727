"""BitDAX's authentication and errors."""

import math
from collections.abc import Mapping

from aiohttp import web

from botsvc.sandbox.exchanges.clock import Clock
from botsvc.sandbox.exchanges.gateway import Gateway
from botsvc.sandbox.exchanges.model import SimAccount, Style
from botsvc.sandbox.exchanges.wire import Refusal, hmac_sha256, html_reply, json_reply, whole_number

PREFIX = "/api/public/v1"
# A nonce at least this far below the highest one for its key and path is refused. Its age is never checked.
NONCE_LAG_REFUSED = 3


def signature(account: SimAccount, nonce: str) -> str:
    """Return the signature of the key and nonce. It covers neither the path nor the body."""
    return hmac_sha256(account.secret, (account.key + nonce).encode()).upper()


def not_found() -> web.Response:
    return json_reply({"detail": "Not found."}, 404)


def named_error(name: str) -> Refusal:
    return Refusal(json_reply({"type": {"message": name, "code": "invalid"}}, 400))


def field_error(field: str, message: str, code: str) -> Refusal:
    return Refusal(json_reply({field: [{"message": message, "code": code}]}, 400))


def listed_error(message: str, code: str) -> Refusal:
    return Refusal(json_reply([{"message": message, "code": code}], 400))


class BitdaxGateway(Gateway):
    """Checks BitDAX's key, nonce and signature headers, and builds its error replies."""

    key_header = "APIKEY"

    def __init__(self, style: Style, accounts: Mapping[str, SimAccount]) -> None:
        super().__init__(Clock(), rate_limit_per_second=10 if style == "notes" else 2)
        self._accounts = accounts
        self._denied_status = 403 if style == "notes" else 401
        self._last_nonces: dict[tuple[str, str], int] = {}

    def authenticate(self, request: web.Request, body: bytes) -> SimAccount:
        account = self._accounts.get(request.headers.get(self.key_header, ""))
        nonce_text = request.headers.get("NONCE", "")
        nonce = whole_number(nonce_text)
        if account is None or account.revoked or nonce is None:
            raise self._denied("Invalid credentials.")
        if request.headers.get("SIGNATURE") != signature(account, nonce_text):
            raise self._denied("Invalid credentials.")
        last = self._last_nonces.get((account.key, request.path), nonce)
        if last - nonce >= NONCE_LAG_REFUSED:
            raise self._denied("Invalid nonce.")
        self._last_nonces[account.key, request.path] = max(last, nonce)
        return account

    def check_late_request(self, request: web.Request, body: bytes) -> None:
        """Accept a request of any age. Its nonce was checked when it was received."""

    def too_many_requests(self, retry_after_seconds: float) -> web.Response:
        headers = {"Retry-After": str(math.ceil(retry_after_seconds))}
        return json_reply({"detail": "Request was throttled."}, 429, headers)

    def server_error(self) -> web.Response:
        return html_reply("Server Error (500)", 500)

    def no_such_order(self) -> web.Response:
        return not_found()

    def no_such_route(self, *, path_exists: bool) -> web.Response:
        return json_reply({"detail": "Method not allowed."}, 405) if path_exists else html_reply("Not Found", 404)

    def _denied(self, detail: str) -> Refusal:
        return Refusal(json_reply({"detail": detail}, self._denied_status))
