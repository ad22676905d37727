"""Lists that come a page at a time."""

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
    """A page with nothing new ends it too, in case the route ignores the page's number."""
    found: dict[str, Any] = {}
    for number in count(1):
        page, known = wire.rows(await read_page(number)), len(found)
        found |= {id_of(row): row for row in page}
        if len(page) < PAGE_SIZE or len(found) == known or is_last(page):
            break
    return list(found.values())
