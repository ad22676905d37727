"""Names, lists and prunes the daily backups in their folder. No file with any other name is touched."""

from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

BACKUP_INTERVAL = timedelta(days=1)

_NAME_FORMAT = "botsvc-daily-%Y-%m-%d-%H%M%S.db"
_CLOCK_TOLERANCE = timedelta(minutes=10)


def backup_path(folder: Path, taken_at: datetime) -> Path:
    return folder / taken_at.astimezone(UTC).strftime(_NAME_FORMAT)


def backup_times(folder: Path, now: datetime) -> list[datetime]:
    """Return when each daily backup was taken, newest first. A folder that does not exist yet has none.

    One that is dated in the future is left out, so that a wrong clock can neither put off a backup nor prune a new one.
    """
    times = []
    with suppress(FileNotFoundError):
        for path in folder.iterdir():
            with suppress(ValueError):
                taken_at = datetime.strptime(path.name, _NAME_FORMAT).replace(tzinfo=UTC)
                if path == backup_path(folder, taken_at) and path.is_file() and taken_at <= now + _CLOCK_TOLERANCE:
                    times.append(taken_at)
    return sorted(times, reverse=True)


def prune(folder: Path, now: datetime, kept: int) -> None:
    """Delete all but the newest `kept` daily backups."""
    for taken_at in backup_times(folder, now)[kept:]:
        backup_path(folder, taken_at).unlink(missing_ok=True)
