"""Faults that a test injects into Bot API calls."""

from dataclasses import dataclass
from enum import Enum, auto

from aiohttp import web

from botsvc.sandbox.telegram.markup import unparsable
from botsvc.sandbox.telegram.wire import ApiError, bad_request, polling_conflict, too_many_requests


class TelegramFault(Enum):
    """A way for a Bot API call to fail. BAD_MARKUP affects only calls that set a parse mode."""

    SERVER_ERROR = auto()
    DROP = auto()
    RATE_LIMIT = auto()
    CONFLICT = auto()
    BAD_MARKUP = auto()
    BAD_REQUEST = auto()
    TOO_LARGE = auto()
    LOGGED_OUT = auto()


@dataclass
class PlannedFault:
    """A fault to inject into the next `times_left` calls of a method, or into all of them if that is None.

    Only calls that have the text `containing` in one of their parameters are affected.
    """

    method: str
    fault: TelegramFault
    times_left: int | None
    seconds: int
    containing: str = ""

    def applies(self, method: str, *, has_markup: bool, content: str = "") -> bool:
        return (
            self.times_left != 0
            and self.containing in content
            and self.method in {"*", method}
            and (has_markup or self.fault is not TelegramFault.BAD_MARKUP)
        )

    def strike(self, request: web.Request) -> web.Response:
        """Use up one occurrence of the fault, and return its error response. DROP aborts the connection first."""
        if self.times_left is not None:
            self.times_left -= 1
        if self.fault is TelegramFault.DROP and request.transport:
            request.transport.abort()
        return self._error().response()

    def _error(self) -> ApiError:
        match self.fault:
            case TelegramFault.SERVER_ERROR | TelegramFault.DROP:
                return ApiError(502, "Bad Gateway")
            case TelegramFault.RATE_LIMIT:
                return too_many_requests(self.seconds)
            case TelegramFault.CONFLICT:
                return polling_conflict()
            case TelegramFault.BAD_MARKUP:
                return unparsable("Unexpected end tag at byte offset 0")
            case TelegramFault.BAD_REQUEST:
                return bad_request("simulated refusal")
            case TelegramFault.TOO_LARGE:
                return ApiError(413, "Request Entity Too Large")
            case TelegramFault.LOGGED_OUT:
                return ApiError(400, "Logged out")
