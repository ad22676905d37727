"""Splits long lists into pages. Each list has its own query parameter, since a web page may show several."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar
from urllib.parse import urlencode

T = TypeVar("T")


@dataclass(frozen=True)
class Page(Generic[T]):
    """One page of a list. `name` is its query parameter, and `last` is the number of the last page."""

    name: str
    rows: Sequence[T]
    number: int
    last: int


def paged(items: Sequence[T], query: Mapping[str, str], name: str, size: int) -> Page[T]:
    """Return the page that the query asks for.

    A number past the end gives the last page, because a list can shrink while it is being viewed.
    """
    last = max(1, -(-len(items) // size))
    requested = query.get(name, "")
    number = min(int(requested), last) if re.fullmatch(r"[1-9][0-9]{0,8}", requested) else 1
    return Page(name, items[(number - 1) * size : number * size], number, last)


def link(query: Mapping[str, str], changes: Mapping[str, object]) -> str:
    """Return the query string with some values changed. Empty values are left out."""
    return "?" + urlencode({name: value for name, value in {**query, **changes}.items() if value})
