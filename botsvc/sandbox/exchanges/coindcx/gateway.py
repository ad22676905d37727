"""CoinDCX's authentication and errors."""

from collections.abc import Mapping

from aiohttp import web

from botsvc.sandbox.exchanges.clock import Clock
from botsvc.sandbox.exchanges.gateway import Gateway
from botsvc.sandbox.exchanges.model import SimAccount
from botsvc.sandbox.exchanges.wire import Refusal, decode_object, hmac_sha256, json_reply, whole_number

CALLS_PER_SECOND = 16
# No window is published for spot, so the one for futures is used for both.
TIMESTAMP_WINDOW_SECONDS = 10
# The one signed route that is documented without a timestamp.
UNDATED_ROUTE = "/cancel_by_ids"
# On this route, each order has its own timestamp.
BATCH_ROUTE = "/create_multiple"


def error(status: int, message: str, **extra: str) -> web.Response:
    return json_reply({"code": status, "message": message, "status": "error", **extra}, status)


def success(message: str = "success", **extra: object) -> web.Response:
    return json_reply({"message": message, "status": 200, "code": 200, **extra})


def transfer_success() -> web.Response:
    """Return a transfer's success reply, in which `status` and `message` are swapped compared with `success()`."""
    return json_reply({"status": "success", "message": 200, "code": 200})


def order_not_found() -> web.Response:
    return error(404, "Order not found")


def verified_account(
    accounts: Mapping[str, SimAccount], key: object, signature: object, message: bytes
) -> SimAccount | None:
    """Return the key's account, or None if the key is unknown or revoked or the signature is wrong."""
    account = accounts.get(str(key))
    if account is None or account.revoked or signature != hmac_sha256(account.secret, message):
        return None
    return account


class CoinDcxGateway(Gateway):
    """Checks CoinDCX's key, body signature and timestamp, and builds its error replies."""

    key_header = "X-AUTH-APIKEY"
    requires_user_agent = True

    def __init__(self, accounts: Mapping[str, SimAccount]) -> None:
        super().__init__(Clock(), CALLS_PER_SECOND)
        self._accounts = accounts

    def authenticate(self, request: web.Request, body: bytes) -> SimAccount:
        headers = request.headers
        account = verified_account(self._accounts, headers.get(self.key_header), headers.get("X-AUTH-SIGNATURE"), body)
        if account is None:
            raise Refusal(error(401, "Invalid credentials"))
        self._check_timestamp(request, body)
        return account

    def _check_timestamp(self, request: web.Request, body: bytes) -> None:
        fields = decode_object(request, body)
        if fields is None:
            raise Refusal(error(400, "Invalid Request"))
        if "timestamp" not in fields and request.path.endswith(UNDATED_ROUTE):
            return
        orders = fields.get("orders") if request.path.endswith(BATCH_ROUTE) else None
        for dated in orders if isinstance(orders, list) else [fields]:
            sent = whole_number(dated.get("timestamp")) if isinstance(dated, dict) else None
            if sent is None or abs(sent / 1000 - self.clock.now()) > TIMESTAMP_WINDOW_SECONDS:
                raise Refusal(error(400, "Invalid timestamp"))

    def too_many_requests(self, retry_after_seconds: float) -> web.Response:
        # CoinDCX never says how long to wait.
        return error(429, "Too Many Requests")

    def server_error(self) -> web.Response:
        return error(500, "Internal Server Error")

    def no_such_order(self) -> web.Response:
        return order_not_found()

    def no_such_route(self, *, path_exists: bool) -> web.Response:
        return error(404, "not_found")
