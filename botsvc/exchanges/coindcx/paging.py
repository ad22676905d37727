"""Reads CoinDCX's paginated lists."""

from collections.abc import Awaitable, Callable
from itertools import count
from typing import Any

from botsvc.exchanges import wire

PAGE_SIZE = 100


async def fetch_all_pages(
    read_page: Callable[[int], Awaitable[Any]],
    id_of: Callable[[Any], str] = lambda row: wire.identifier(row["id"]),
    is_last: Callable[[list[Any]], bool] = lambda _: False,
) -> list[Any]:
    """Fetch pages until one is short or `is_last` accepts it, and return the rows without duplicates.

    A page with no new rows also ends the loop, in case the route ignores the page number.
    """
    rows_by_id: dict[str, Any] = {}
    for number in count(1):
        page, count_before = wire.rows(await read_page(number)), len(rows_by_id)
        rows_by_id |= {id_of(row): row for row in page}
        if len(page) < PAGE_SIZE or len(rows_by_id) == count_before or is_last(page):
            break
    return list(rows_by_id.values())
