"""Writes the log to a file descriptor without ever failing, or waiting for whatever reads it."""

import os
import select
import threading
from contextlib import suppress

_MAX_BACKLOG_BYTES = 1 << 20


class LogOutput:
    """A text stream that keeps its lines in memory while the disk is full or a pipe's reader has stalled.

    They are written with the next line that can be. Once the backlog is full, new lines are dropped and counted.
    """

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._backlog = bytearray()
        self._lock = threading.RLock()
        self._dropped = 0

    def write(self, text: str) -> None:
        with self._lock:
            self.drain()
            if len(self._backlog) < _MAX_BACKLOG_BYTES:
                self._backlog += text.encode(errors="backslashreplace")
            else:
                self._dropped += 1

    def flush(self) -> None:
        self.drain()

    def drain(self, wait_seconds: float = 0) -> None:
        """Write as much of the backlog as is taken, waiting up to `wait_seconds` for each piece."""
        with self._lock, suppress(OSError, ValueError):
            # A pipe that is ready takes PIPE_BUF bytes without blocking. The descriptor cannot be made non-blocking,
            # because other processes share it.
            while self._backlog and select.select([], [self._descriptor], [], wait_seconds)[1]:
                del self._backlog[: os.write(self._descriptor, bytes(self._backlog[: select.PIPE_BUF]))]

    def take_dropped(self) -> int:
        """Return how many lines were dropped since the last call, or 0 while lines still cannot be written."""
        with self._lock:
            if self._backlog:
                return 0
            dropped, self._dropped = self._dropped, 0
            return dropped
