"""Writes one daily backup in a child process.

Copying rows keeps Python busy. In a thread, it would compete for the GIL with alerts and stops, and could not be
stopped at a shutdown.
"""

import asyncio
import os
import pickle
import signal
import sys
import threading
from contextlib import suppress
from datetime import datetime
from typing import TYPE_CHECKING

from botsvc.errors import StartupError

if TYPE_CHECKING:
    from botsvc.config import Settings

_TIMEOUT_SECONDS = 3600
_KILL_SECONDS = 1


async def back_up_in_child(settings: "Settings", now: datetime) -> None:
    """Write and verify a backup, then prune the old ones. Raise StartupError with the reason if that fails.

    Cancelling this kills the child at once. The next backup removes the draft that it leaves.
    """
    child = await asyncio.create_subprocess_exec(
        *(sys.executable, "-P", "-m", __name__),
        stdin=asyncio.subprocess.PIPE,
        stdout=asyncio.subprocess.PIPE,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
    )
    assert child.stdin is not None and child.stdout is not None
    try:
        async with asyncio.timeout(_TIMEOUT_SECONDS):
            # The settings hold secrets, which other users could read in a command line.
            child.stdin.write(pickle.dumps((settings, now)))
            reason = (await child.stdout.read()).decode(errors="replace")
            status = await child.wait()
    except TimeoutError:
        raise StartupError("It did not finish within an hour. See whether its disk has stalled.") from None
    finally:
        child.stdin.close()
        if child.returncode is None:
            with suppress(ProcessLookupError, TimeoutError):
                child.kill()
                await asyncio.wait_for(child.wait(), _KILL_SECONDS)
    if status:
        raise StartupError(reason or f"Its process ended with status {status}. The server may be short of memory.")


def _main() -> int:
    """Write the backup that standard input describes. On a failure, write the reason to standard output."""
    # A terminal or systemd signals the whole group. The parent must end this process, or it would report a failure.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    settings, now = pickle.load(sys.stdin.buffer)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    try:
        _write_backup(settings, now)
    except StartupError as error:
        reason = str(error)
    except OSError as error:
        reason = f"{error.filename or settings.backup_dir} cannot be used: {error.strerror}. Check BOTSVC_BACKUP_DIR."
    except Exception as error:
        # Its text is left out, because it could quote a stored row.
        reason = f"The service hit an error of its own ({type(error).__name__}). Run botsvc backup FILE for details."
    else:
        return 0
    sys.stdout.buffer.write(reason.encode(errors="replace"))
    return 1


def _write_backup(settings: "Settings", now: datetime) -> None:
    # Imported here, so that the signals are ignored from the start.
    from botsvc.services.maintenance.backup_folder import backup_path, prune
    from botsvc.services.maintenance.backup_space import DAILY_RESERVE_BYTES
    from botsvc.services.maintenance.backups import back_up

    folder = settings.backup_dir
    assert folder is not None
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    back_up(settings, backup_path(folder, now), now, reserve_bytes=DAILY_RESERVE_BYTES)
    prune(folder, now, settings.backups_kept)


def _exit_with_parent() -> None:
    """End this process when its standard input closes, as it does when the parent dies."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


if __name__ == "__main__":
    sys.exit(_main())
