"""Long lists, a page at a time. Each list has a name of its own in the address, since a page may hold several."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar
from urllib.parse import urlencode

T = TypeVar("T")


@dataclass(frozen=True)
class Page(Generic[T]):
    name: str
    rows: Sequence[T]
    number: int
    last: int


def paged(items: Sequence[T], query: Mapping[str, str], name: str, size: int) -> Page[T]:
    """A number past the end gives the last page: a list can shrink while it is being looked at."""
    last = max(1, -(-len(items) // size))
    asked = query.get(name, "")
    number = min(int(asked), last) if re.fullmatch(r"[1-9][0-9]{0,8}", asked) else 1
    return Page(name, items[(number - 1) * size : number * size], number, last)


def link(query: Mapping[str, str], changes: Mapping[str, object]) -> str:
    """The query with some values changed. An empty one is left out."""
    return "?" + urlencode({name: value for name, value in {**query, **changes}.items() if value})
