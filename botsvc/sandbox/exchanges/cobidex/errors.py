"""Cobidex's error codes."""

from enum import Enum

from aiohttp import web

from botsvc.sandbox.exchanges.model import Style
from botsvc.sandbox.exchanges.wire import Refusal, json_reply


class Error(Enum):
    """A futures error: its code, its text, and its HTTP status in the "reference" style."""

    RATE = (-1003, "Too many requests", 429)
    UNEXPECTED = (-1006, "Unexpected response; the outcome is unknown", 504)
    TIMEOUT = (-1007, "Timed out; the outcome is unknown", 504)
    CLOCK = (-1021, "Timestamp is outside the window", 400)
    SIGNATURE = (-1022, "Invalid signature", 401)
    NO_SUCH_ORDER = (-2013, "Order does not exist", 400)
    KEY = (-2015, "Invalid key or IP address", 401)
    FUNDS = (-2017, "Insufficient balance", 400)
    # No source gives codes for the rest.
    PARAMETER = (-1102, "A parameter is missing or malformed", 400)
    PRECISION = (-1111, "Too many decimals", 400)
    CONTRACT = (-1121, "Invalid contract", 400)
    SIZE = (-1136, "Order size is out of range", 400)
    FINISHED = (-1145, "The order can no longer be cancelled", 400)
    NO_POSITION = (-2100, "No position to close", 400)
    FROZEN = (-2101, "The position is frozen", 400)
    MARGIN_TYPE = (-2102, "The position has another margin type", 400)
    LEVERAGE = (-2103, "Leverage is too high for the position", 400)
    TOO_MANY_ORDERS = (-2104, "Too many open orders", 400)

    def reply(self, style: Style) -> web.Response:
        code, text, status = self.value
        if style == "notes":
            return json_reply({"code": str(code), "msg": text, "data": None})
        return json_reply({"code": code, "msg": text}, status)

    def refusal(self, style: Style) -> Refusal:
        return Refusal(self.reply(style))
