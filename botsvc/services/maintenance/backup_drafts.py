"""Private SQLite files in which a backup is written or prepared, before it is moved into place."""

import fcntl
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from sqlalchemy import Engine, event

from botsvc.errors import StartupError
from botsvc.storage.db.sqlite import sqlite_engine

_PREFIX = ".botsvc-"
_DRAFT = "draft.db"
# Locked for as long as the draft is in use, so that a draft whose process died can be told from a live one.
_LOCK = "draft.lock"


@contextmanager
def draft_database(folder: Path | None) -> Iterator[tuple[Path, Engine]]:
    """Yield the path and engine of an empty, private SQLite file in a temporary directory under `folder`."""
    try:
        with (
            tempfile.TemporaryDirectory(prefix=_PREFIX, dir=folder) as directory,
            (Path(directory) / _LOCK).open("w") as lock,
        ):
            # Some network file systems have no locks. `remove_abandoned_drafts` then removes nothing.
            with suppress(OSError):
                fcntl.flock(lock, fcntl.LOCK_EX)
            path = Path(directory) / _DRAFT
            os.close(os.open(path, os.O_CREAT, 0o600))
            engine = sqlite_engine(path)
            event.listen(engine, "connect", _use_rollback_journal)
            try:
                yield path, engine
            finally:
                engine.dispose()
    except OSError as error:
        raise StartupError(f"{folder or error.filename} cannot be used: {error.strerror}.") from None


def remove_abandoned_drafts(folder: Path) -> None:
    """Delete the drafts that a crash or a shutdown left in the folder."""
    for draft in folder.glob(f"{_PREFIX}*/{_DRAFT}"):
        with suppress(OSError), draft.with_name(_LOCK).open("r+") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            shutil.rmtree(draft.parent)


def _use_rollback_journal(driver: Any, _: object) -> None:
    # A write-ahead log would take as much disk again as the draft itself.
    driver.execute("PRAGMA journal_mode=DELETE")
