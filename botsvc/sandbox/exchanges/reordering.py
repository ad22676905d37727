"""Delivers pushed events out of order, on a test's request."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Reordering:
    """Sends pushes at once, except inside `newest_first()`."""

    def __init__(self) -> None:
        self._buffer: list[Callable[[], None]] | None = None

    def send(self, push: Callable[[], None]) -> None:
        if self._buffer is None:
            push()
        else:
            self._buffer.append(push)

    @contextmanager
    def newest_first(self) -> Iterator[None]:
        """Buffer pushes inside the block, and send them in reverse order when it ends."""
        buffer = self._buffer = []
        try:
            yield
        finally:
            self._buffer = None
            for push in reversed(buffer):
                push()
