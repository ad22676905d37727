"""Disk space that is set aside beside the SQLite file, so that exits can still be stored once the disk is full."""

import errno
import os
import shutil
import sqlite3
import tempfile
import threading
from contextlib import suppress
from pathlib import Path

import structlog
from sqlalchemy import Connection

log = structlog.get_logger()

RESERVE_BYTES = 32 << 20
# The reserve is freed in parts, because whatever filled the disk may take what is freed.
PART_BYTES = 1 << 20
# Below this much free space, admins and `botsvc doctor` warn.
LOW_DISK_BYTES = 500_000_000
_INFO_KEY = "disk reserve"


class DiskReserve:
    """A file of allocated space, which shrinks when the database needs room and grows back when the disk has some."""

    def __init__(self, database_path: Path) -> None:
        database_path = database_path.resolve()
        self.path = database_path.with_name(f"{database_path.stem}-disk-reserve")
        self._lock = threading.Lock()
        # True from the first lack of space until the reserve is whole again. A short file shows it after a restart.
        self.is_in_use = self.path.exists() and self.size() < RESERVE_BYTES

    def size(self) -> int:
        """Return the bytes that are still set aside."""
        try:
            return self.path.stat().st_size
        except OSError:
            return 0

    def free_bytes(self) -> int:
        """Return the free space on the disk, not counting the reserve."""
        return shutil.disk_usage(self.path.parent).free

    def attach(self, connection: Connection) -> None:
        """Let the jobs that run on this connection ask `is_on_reserve`."""
        connection.info[_INFO_KEY] = self

    def release_for(self, error: BaseException | None) -> bool:
        """Free a part if a lack of space caused this SQLite error. Return whether any was freed."""
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        # A used-up quota, and a failure to grow the WAL's index, come as general I/O errors.
        is_unclear = code in (sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CANTOPEN)
        return (code == sqlite3.SQLITE_FULL or (is_unclear and self._is_disk_full())) and self._release()

    def release_if_full(self) -> None:
        """Free parts until the disk has room for the journal files, which SQLite creates to open the database."""
        while self.size() and self._is_disk_full() and self._release():
            pass

    def refill(self) -> None:
        """Make the reserve whole, if the disk would still have as much again free."""
        with self._lock, suppress(OSError):
            size = self.size()
            if size == RESERVE_BYTES and not self.is_in_use:
                return
            if self.free_bytes() < 2 * RESERVE_BYTES - size:
                return
            descriptor = os.open(self.path, os.O_RDWR | os.O_CREAT, 0o600)
            try:
                # The margin is allocated too, because free space says nothing about a quota.
                _allocate(descriptor, 2 * RESERVE_BYTES)
                size, self.is_in_use = RESERVE_BYTES, False
            finally:
                os.ftruncate(descriptor, size)
                os.close(descriptor)
                if not size and not self.is_in_use:
                    self.path.unlink()

    def _release(self) -> bool:
        with self._lock:
            self.is_in_use = True
            if not (size := self.size()):
                return False
            left = max(0, size - PART_BYTES)
            try:
                os.truncate(self.path, left)
            except OSError:
                return False
        log.warning("the disk is full: freed a part of the reserve", megabytes_left=left >> 20)
        return True

    def _is_disk_full(self) -> bool:
        try:
            with tempfile.TemporaryFile(dir=self.path.parent) as file:
                _allocate(file.fileno(), PART_BYTES // 2)
        except OSError as error:
            return error.errno in (errno.ENOSPC, errno.EDQUOT)
        return False


def is_on_reserve(connection: Connection) -> bool:
    """Return whether the disk has filled up, so that what space is left must be kept for exits."""
    reserve: DiskReserve | None = connection.info.get(_INFO_KEY)
    return reserve is not None and reserve.is_in_use


def _allocate(descriptor: int, size: int) -> None:
    """Grow a file to `size`, with blocks that are really taken from the disk. Raise OSError if there are too few."""
    start = os.fstat(descriptor).st_size
    if hasattr(os, "posix_fallocate"):
        try:
            os.posix_fallocate(descriptor, 0, size)
        except OSError as error:
            if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL):
                raise
        if os.fstat(descriptor).st_blocks * 512 >= size:
            return
    # Random bytes, because a file system that compresses would store zeros in no space.
    while start < size:
        start += os.pwrite(descriptor, os.urandom(min(PART_BYTES, size - start)), start)
    os.fsync(descriptor)
