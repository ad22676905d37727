"""Checks that daily backups are on, can be written, and are recent."""

import os
import shutil
from datetime import datetime, timedelta
from pathlib import Path

from botsvc.config import Settings
from botsvc.domain.amounts import duration
from botsvc.services.maintenance.backup_folder import BACKUP_INTERVAL, backup_path, backup_times
from botsvc.services.maintenance.backup_space import DAILY_RESERVE_BYTES
from handlers.doctor.findings import Finding, counted, failure, ok, warning

_OVERDUE_AFTER = BACKUP_INTERVAL + timedelta(hours=2)
_ACCESS_FIX = "Check BOTSVC_BACKUP_DIR, and run this as the user that runs the service."
_LOG_FIX = 'The service writes one a minute after it starts. If it does not, look for "backup failed" in its log.'


def check_backups(settings: Settings, now: datetime) -> Finding:
    if settings.backup_dir is None:
        return warning("Daily backups are off.", "Set BOTSVC_BACKUP_DIR to a folder, if possible on another disk.")
    try:
        return _check_folder(settings.backup_dir.absolute(), now)
    except OSError as error:
        return failure(f"{settings.backup_dir} cannot be used: {error.strerror}.", _ACCESS_FIX)


def _check_folder(folder: Path, now: datetime) -> Finding:
    # The service creates a folder that is missing.
    existing = next(each for each in (folder, *folder.parents) if each.exists())
    if not existing.is_dir():
        return failure(f"{existing} is not a folder.", _ACCESS_FIX)
    if not os.access(existing, os.R_OK | os.W_OK | os.X_OK):
        return failure(f"This user may not write to {existing}.", _ACCESS_FIX)
    times = backup_times(folder, now)
    needed = DAILY_RESERVE_BYTES + (backup_path(folder, times[0]).stat().st_size if times else 0)
    if (free := shutil.disk_usage(existing).free) < needed:
        text = f"{folder} has {free // 10**6:,} MB free, and the next backup needs {needed // 10**6:,} MB."
        return warning(text, "Make room on that disk, or set BOTSVC_BACKUP_DIR to another.")
    if not times:
        return warning(f"There is none in {folder} yet.", _LOG_FIX)
    age = now - times[0]
    text = f"{counted(len(times), 'backup')} in {folder}. The newest is {duration(max(1, age.total_seconds()))} old."
    return warning(text, _LOG_FIX) if age > _OVERDUE_AFTER else ok(text)
