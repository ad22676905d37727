"""Pagination of CoinDCX's lists."""

import math
from typing import TypeVar

from botsvc.sandbox.exchanges.coindcx.rules import Fields
from botsvc.sandbox.exchanges.wire import encode

Row = TypeVar("Row")

MAX_SIZE = 1000


def page_of(rows: list[Row], fields: Fields) -> list[Row]:
    """Return the requested page of a futures list. Both `page` and `size` are required."""
    page, size = fields.integer("page", 0, least=1), min(fields.integer("size", 0, least=1), MAX_SIZE)
    return rows[(page - 1) * size : page * size]


def pagination(total: int, page: int, size: int) -> str:
    """Return the value of the `x-pagination` header."""
    pages = max(1, math.ceil(total / size))
    return encode(
        {
            "total": total,
            "total_pages": pages,
            "offset": (page - 1) * size,
            "first_page": page == 1,
            "last_page": page == pages,
            "out_of_bounds": page > pages,
            "previous_page": page - 1 or None,
            "next_page": page + 1 if page < pages else None,
        }
    )
