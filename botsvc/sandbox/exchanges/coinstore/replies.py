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
    """As the trading and market routes answer."""
    return json_reply({"code": 0, "data": data})


def success_with_message(data: object) -> web.Response:
    """As the listing and funding routes answer: their code is text."""
    return json_reply({"code": "0", "message": "Success", "data": data})


class Rejected(Exception):
    """An error with no envelope yet: a batch puts it in a row, and the stream in a frame."""

    def __init__(self, code: int, text: str) -> None:
        self.code = code
        self.text = text


class Errors:
    """The notes' style uses both types of code and both names for the text, so a client must read all of them."""

    def __init__(self, style: Style) -> None:
        self._style = style

    def at_the_door(self, code: int, text: str, status: int) -> web.Response:
        """An error from before the request is read. Only the reference gives it an HTTP status."""
        return json_reply({"code": code, "message": text}, status if self._style == "reference" else 200)

    def reply(self, code: int, text: str) -> web.Response:
        if self._style == "reference":
            return json_reply({"code": code, "message": text})
        return json_reply({"code": str(code), "msg": text, "data": None})

    def lookup_failed(self) -> web.Response:
        return self.reply(LOOKUP_FAILED if self._style == "notes" else NO_SUCH_ORDER, "order-not-found")
