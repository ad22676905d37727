"""The envelopes of Coinstore's REST replies, and its error codes."""

from aiohttp import web

from botsvc.sandbox.exchanges.model import Style
from botsvc.sandbox.exchanges.wire import json_reply

# No code is published for a bad field or a broken market rule, so the HTTP status for a bad request stands in.
INVALID = 400
BAD_KEY = 401
TOO_FAST = 429
SERVER_ERROR = 500
UNAUTHORIZED = 1401
UNKNOWN_SYMBOL = 3011
NO_SUCH_ORDER = 3103
DUPLICATE_ORDER = 3111
INSUFFICIENT_FUNDS = 3113
CLOSED_TO_API = 3130
LOOKUP_FAILED = 4003


def success(data: object) -> web.Response:
    """Return a success reply in the envelope of the trading and market routes."""
    return json_reply({"code": 0, "data": data})


def success_with_message(data: object) -> web.Response:
    """Return a success reply in the envelope of the listing and funding routes, whose code is text."""
    return json_reply({"code": "0", "message": "Success", "data": data})


class Rejected(Exception):
    """An error that has no envelope yet, so that a batch can put it in a row and the stream in a frame."""

    def __init__(self, code: int, text: str) -> None:
        self.code = code
        self.text = text


class Errors:
    """Builds error replies in the simulator's style.

    The "notes" style uses both numeric and text codes, and both `message` and `msg`, so a client must read them all.
    """

    def __init__(self, style: Style) -> None:
        self._style = style

    def gateway_error(self, code: int, text: str, status: int) -> web.Response:
        """Return an error that comes before the request is handled, such as an authentication failure.

        Only the "reference" style sends the HTTP status. The "notes" style sends 200.
        """
        return json_reply({"code": code, "message": text}, status if self._style == "reference" else 200)

    def reply(self, code: int, text: str) -> web.Response:
        if self._style == "reference":
            return json_reply({"code": code, "message": text})
        return json_reply({"code": str(code), "msg": text, "data": None})

    def lookup_failed(self) -> web.Response:
        return self.reply(LOOKUP_FAILED if self._style == "notes" else NO_SUCH_ORDER, "order-not-found")
