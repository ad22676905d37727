"""Pushes that overtake each other."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Reordering:
    def __init__(self) -> None:
        self._held: list[Callable[[], None]] | None = None

    def send(self, push: Callable[[], None]) -> None:
        if self._held is None:
            push()
        else:
            self._held.append(push)

    @contextmanager
    def newest_first(self) -> Iterator[None]:
        """Pushes are held back inside the block, and go out at its end."""
        held = self._held = []
        try:
            yield
        finally:
            self._held = None
            for push in reversed(held):
                push()
