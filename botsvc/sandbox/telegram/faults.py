"""Failures that a test asks for."""

from dataclasses import dataclass
from enum import Enum, auto

from aiohttp import web

from botsvc.sandbox.telegram.markup import unparsable
from botsvc.sandbox.telegram.wire import ApiError, bad_request, polling_conflict, too_many_requests


class TelegramFault(Enum):
    SERVER_ERROR = auto()
    DROP = auto()
    RATE_LIMIT = auto()
    CONFLICT = auto()
    BAD_MARKUP = auto()
    BAD_REQUEST = auto()


@dataclass
class PlannedFault:
    method: str
    fault: TelegramFault
    times_left: int | None
    seconds: int

    def applies(self, method: str, *, has_markup: bool) -> bool:
        return (
            self.times_left != 0
            and self.method in {"*", method}
            and (has_markup or self.fault is not TelegramFault.BAD_MARKUP)
        )

    def strike(self, request: web.Request) -> web.Response:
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
