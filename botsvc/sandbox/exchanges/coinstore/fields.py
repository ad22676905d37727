"""Reads the fields of a request, from its query or its body."""

from collections.abc import Awaitable, Callable, Mapping
from decimal import Decimal
from functools import wraps
from typing import Self, TypeVar

from aiohttp import web

from botsvc.sandbox.exchanges.coinstore.markets import LISTINGS, Listing
from botsvc.sandbox.exchanges.coinstore.replies import INVALID, UNKNOWN_SYMBOL, Errors, Rejected
from botsvc.sandbox.exchanges.model import Style
from botsvc.sandbox.exchanges.routes import SignedCall
from botsvc.sandbox.exchanges.wire import decode_object, positive_amount, whole_number

Call = TypeVar("Call", web.Request, SignedCall)


def invalid(name: str) -> Rejected:
    return Rejected(INVALID, f"invalid {name}")


class Fields:
    """The fields of a request's query, body and path. A missing or invalid field raises Rejected."""

    def __init__(self, values: Mapping[str, object], style: Style) -> None:
        # Optional fields may be sent empty.
        self._values = {name: value for name, value in values.items() if value not in (None, "")}
        self._style: Style = style

    @classmethod
    def of(cls, request: web.Request, body: bytes, style: Style) -> Self:
        in_body = decode_object(request, body) if request.method == "POST" else {}
        if in_body is None:
            raise invalid("body")
        return cls({**request.query, **in_body, **request.match_info}, style)

    def __contains__(self, name: str) -> bool:
        return name in self._values

    def text(self, name: str) -> str:
        value = self._values.get(name)
        if not isinstance(value, str):
            raise invalid(name)
        return value

    def choice(self, name: str, *choices: str, default: str | None = None) -> str:
        value = self._values.get(name, default)
        if not isinstance(value, str) or value not in choices:
            raise invalid(name)
        return value

    def integer(self, name: str, default: int | None = None, *, least: int = 0, most: int | None = None) -> int:
        value = whole_number(self._values.get(name, default))
        if value is None or value < least or (most is not None and value > most):
            raise invalid(name)
        return value

    def amount(self, name: str) -> Decimal:
        value = positive_amount(self._values.get(name))
        if value is None:
            raise invalid(name)
        return Decimal(value)

    def items(self, name: str) -> list[object]:
        value = self._values.get(name)
        if not isinstance(value, list):
            raise invalid(name)
        return value

    def objects(self, name: str) -> list["Fields"]:
        items = self.items(name)
        objects = [Fields(item, self._style) for item in items if isinstance(item, dict)]
        if not objects or len(objects) != len(items):
            raise invalid(name)
        return objects

    def listing(self) -> Listing:
        """Return the market that `symbol` names. The reference uses either case, but the notes require upper case."""
        symbol = self.text("symbol")
        listing = LISTINGS.get(symbol.upper() if self._style == "reference" else symbol)
        if listing is None:
            raise Rejected(UNKNOWN_SYMBOL, "symbol not found")
        return listing


def with_fields(
    style: Style, handler: Callable[[Call, Fields], web.Response]
) -> Callable[[Call], Awaitable[web.Response]]:
    """Wrap a function that takes the parsed fields and may raise Rejected as a route handler."""

    @wraps(handler)
    async def handle(call: Call) -> web.Response:
        request, body = (call.request, call.body) if isinstance(call, SignedCall) else (call, await call.read())
        try:
            return handler(call, Fields.of(request, body, style))
        except Rejected as rejected:
            return Errors(style).reply(rejected.code, rejected.text)

    return handle
