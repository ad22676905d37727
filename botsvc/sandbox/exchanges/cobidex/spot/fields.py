"""Reads a spot request's parameters."""

from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import TypeVar
from urllib.parse import parse_qsl

from aiohttp import web

from botsvc.sandbox.exchanges.cobidex.spot.markets import MARKETS, SpotMarket
from botsvc.sandbox.exchanges.cobidex.spot.replies import SpotError, SpotRefusal, require
from botsvc.sandbox.exchanges.routes import SignedCall
from botsvc.sandbox.exchanges.wire import positive_amount, whole_number

Row = TypeVar("Row")

DEFAULT_PAGE_SIZE = 10
MAX_PAGE_SIZE = 1000


def parameters(request: web.Request, body: bytes) -> dict[str, str]:
    """Return a GET's query or a POST's form. Parameters sent any other way are ignored."""
    if request.method == "GET":
        return dict(request.query)
    if request.content_type != "application/x-www-form-urlencoded":
        return {}
    return dict(parse_qsl(body.decode(errors="replace"), keep_blank_values=True))


class Fields:
    """A spot request's parameters. A missing or invalid one raises SpotRefusal."""

    def __init__(self, values: Mapping[str, object]) -> None:
        self._values = values

    @classmethod
    def of(cls, call: SignedCall) -> "Fields":
        return cls(parameters(call.request, call.body))

    def __contains__(self, name: str) -> bool:
        return self._values.get(name) not in (None, "")

    def text(self, name: str) -> str:
        require(name in self)
        return str(self._values[name])

    def choice(self, name: str, *allowed: str) -> str:
        require(self.text(name) in allowed)
        return self.text(name)

    def market(self) -> SpotMarket:
        return MARKETS[self.choice("symbol", *MARKETS)]

    def amount(self, name: str, step: Decimal) -> Decimal:
        amount = positive_amount(self.text(name))
        if amount is None or amount % step:
            raise SpotRefusal(SpotError.PARAMETER)
        return amount

    def count(self, name: str, default: int) -> int:
        """Return a positive integer parameter, or the default if it is absent."""
        value = whole_number(self.text(name)) if name in self else default
        if not value:
            raise SpotRefusal(SpotError.PARAMETER)
        return value

    def page_of(self, rows: Sequence[Row]) -> Sequence[Row]:
        page, size = self.count("page", 1), min(self.count("pageSize", DEFAULT_PAGE_SIZE), MAX_PAGE_SIZE)
        return rows[(page - 1) * size : page * size]
