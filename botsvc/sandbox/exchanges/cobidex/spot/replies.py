"""The envelope and error codes of Cobidex's spot replies. Errors also come with HTTP 200."""

from enum import Enum

from aiohttp import web

from botsvc.sandbox.exchanges.wire import Refusal, json_reply

SUCCESS = {"code": "0", "msg": "suc"}


def success(data: object) -> web.Response:
    return json_reply(SUCCESS | {"data": data})


class SpotError(Enum):
    """A spot error's code and text."""

    FUNDS = ("19", "Not enough available balance")
    NO_SUCH_ORDER = ("22", "No such order")
    PARAMETER = ("100004", "Illegal parameter")
    SIGNATURE = ("100005", "Wrong signature")
    ADDRESS = ("100007", "This IP address is not allowed")
    EXPIRED = ("100008", "The request has expired")
    NO_SUCH_USER = ("110020", "No such user")
    NO_PRIVILEGE = ("110032", "Not allowed to query this user")
    # No source gives codes for the rest.
    HALTED = ("5", "The market is not trading")
    TOO_SMALL = ("6", "The order is below the minimum")
    FINISHED = ("8", "The order could not be cancelled")

    def reply(self) -> web.Response:
        code, text = self.value
        return json_reply({"code": code, "msg": text, "data": None})


class SpotRefusal(Refusal):
    """Raised to end a spot request with an error reply."""

    def __init__(self, error: SpotError) -> None:
        super().__init__(error.reply())


def require(condition: object, error: SpotError = SpotError.PARAMETER) -> None:
    if not condition:
        raise SpotRefusal(error)
