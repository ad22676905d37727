"""Daily backups: when they are written, what is pruned, and what happens when one fails."""

import asyncio
import math
import os
import shutil
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta
from types import SimpleNamespace

import psutil
import pytest

from botsvc.config import Settings, load_settings
from botsvc.errors import StartupError
from botsvc.services.maintenance import backup_process, daily_backups
from botsvc.services.maintenance.backup_drafts import draft_database
from botsvc.services.maintenance.backup_folder import backup_path, backup_times
from handlers.app import running
from handlers.doctor.backups import check_backups
from tests.e2e.backup_helpers import botsvc
from tests.world import QUICK, count_told, new_key, until

EAGER = replace(QUICK, sweep_seconds=0.02)
DAY = 24 * 3600


@pytest.fixture
def folder(idle_world, tmp_path):
    idle_world.configure(BACKUP_DIR=str(tmp_path / "backups"), BACKUPS_KEPT="2", METRICS_TOKEN="let-me-in")
    return tmp_path / "backups"


@pytest.fixture
def attempts(monkeypatch):
    """Write backups in a thread, which starts faster than a child process, and list the time of each attempt."""
    times = []

    async def back_up(settings, now):
        times.append(now)
        await asyncio.to_thread(backup_process._write_backup, settings, now)

    monkeypatch.setattr(daily_backups, "back_up_in_child", back_up)
    return times


@pytest.fixture
def more_checks(monkeypatch):
    """Return a function that waits until the folder has been checked a few more times."""
    checks = []
    monkeypatch.setattr(daily_backups, "backup_times", lambda *args: checks.append(1) or backup_times(*args))

    async def wait():
        checks.clear()
        await until(lambda: len(checks) >= 3, "more checks of the folder", seconds=60)

    return wait


def old_backup(world, folder, days):
    folder.mkdir(exist_ok=True)
    (path := backup_path(folder, world.now() - timedelta(days=days))).write_text("old")
    return path


async def backup_age(world):
    lines = (await world.http.get(f"{world.url}/metrics", headers={"Authorization": "Bearer let-me-in"})).text
    return next((float(line.split()[1]) for line in lines.splitlines() if line.startswith("botsvc_backup_age")), None)


def backup_children():
    found = []
    for child in psutil.Process().children():
        with suppress(psutil.Error):
            found += [child] * (backup_process.__name__ in child.cmdline())
    return found


async def test_child_process_writes_a_private_backup_that_can_be_restored(world, user, folder):
    await user.ask("/connect paper play")
    await world.start(EAGER)
    await until(lambda: "backup written" in world.log.getvalue(), "the backup", seconds=90)
    [file] = folder.iterdir()
    assert [path.stat().st_mode & 0o077 for path in (folder, file)] == [0, 0]
    await world.stop()
    await botsvc(world, "restore", "--replace", str(file))
    assert world.query("select name from accounts") == [("play",)]


async def test_backup_is_written_once_a_day_across_restarts(idle_world, folder, attempts, more_checks):
    old_backup(idle_world, folder, days=0.5)
    await idle_world.start(EAGER)
    await more_checks()
    assert attempts == []
    assert await backup_age(idle_world) >= DAY / 2
    idle_world.clock_shift = DAY / 2
    await more_checks()
    assert (len(attempts), await backup_age(idle_world) < DAY / 2) == (1, True)
    await idle_world.start()
    await more_checks()
    assert len(attempts) == 1
    await idle_world.start(BACKUP_DIR="")
    await until(lambda: not idle_world.query("select 1 from facts where name = 'newest_backup_at'"))
    assert await backup_age(idle_world) is None


async def test_only_our_old_backups_and_abandoned_drafts_are_deleted(idle_world, folder, attempts, more_checks):
    newer, *_ = [old_backup(idle_world, folder, days) for days in (2, 3, 4)]
    from_a_wrong_clock = old_backup(idle_world, folder, days=-400)
    others = [folder / name for name in ("saved.db", "botsvc-daily-2020-01-01-000000.db.gpg", "botsvc-daily-mine.db")]
    for path in others:
        path.write_text("mine")
    with draft_database(folder) as (in_use, _):
        shutil.copytree(in_use.parent, folder / ".botsvc-crashed")
        await idle_world.start(EAGER)
        await more_checks()
        written = backup_path(folder, attempts[0])
        assert set(folder.iterdir()) == {written, newer, from_a_wrong_clock, in_use.parent, *others}


async def test_failure_prunes_nothing_is_told_once_a_day_and_is_retried(
    world, user, folder, attempts, more_checks, monkeypatch
):
    guest = await world.invite(77)
    old = {old_backup(world, folder, days) for days in (2, 3, 4)}
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=499_000_000))
        await world.start(EAGER)
        await user.expect("The daily backup failed", "has 499 MB free", "must leave 500 MB", "The newest is from")
        await world.start()
        await more_checks()
        await world.settle()
        assert (count_told(user, "backup failed"), count_told(guest, "backup failed")) == (1, 0)
        assert set(folder.glob("*.db")) == old
        world.clock_shift = DAY
        await user.expect("The daily backup failed")
    await until(lambda: "backup written" in world.log.getvalue(), "the retry", seconds=60)


async def test_folder_that_cannot_be_used_is_told_and_the_age_is_infinite(world, user, folder):
    await user.ask("/start")
    folder.write_text("a file")
    await world.start(EAGER)
    await user.expect("The daily backup failed", "Not a directory", "BOTSVC_BACKUP_DIR")
    await until(lambda: world.query("select 1 from facts where name = 'newest_backup_at'"))
    assert await backup_age(world) == math.inf


@pytest.mark.slow
async def test_child_reports_a_master_key_that_does_not_fit(world, folder):
    settings = load_settings(world.environment | {"BOTSVC_MASTER_KEY": new_key()})
    with pytest.raises(StartupError, match="is not the one"):
        await backup_process.back_up_in_child(settings, world.now())
    assert list(folder.iterdir()) == []


async def test_stalled_backup_holds_up_neither_an_alert_nor_a_shutdown(world, user, coindcx, folder):
    url = await world.hook()
    await world.start(EAGER)
    [child] = await until(backup_children)
    child.suspend()
    assert not any(secret in " ".join(child.cmdline()) for secret in world.secrets)
    await world.fire(url)
    await user.expect("Filled")
    await world.stop()
    await until(lambda: not child.is_running(), "the child to end")
    assert count_told(user, "backup failed") == 0


async def test_child_that_is_killed_is_a_failure(world, user, folder):
    await user.ask("/start")
    await world.start(EAGER)
    (await until(backup_children))[0].kill()
    await user.expect("The daily backup failed", "status -9")


@pytest.mark.parametrize("database_kind", ["postgres"])
async def test_only_the_leader_replica_writes_backups(idle_world, folder, attempts, more_checks):
    timings = replace(EAGER, lease_seconds=8)
    old_backup(idle_world, folder, days=0)
    await idle_world.start(timings)
    async with running(load_settings(idle_world.environment | {"BOTSVC_PORT": "0"}), idle_world.now, timings) as other:
        replicas = [each.runtime.context.shards for each in (idle_world.service, other)]
        await until(lambda: [len(each.owned.numbers) for each in replicas] == [32, 32], "the shards", seconds=60)
        idle_world.clock_shift = DAY
        await until(lambda: "backup written" in idle_world.log.getvalue(), "the backup", seconds=60)
        await more_checks()
    assert len(attempts) == 1


async def test_doctor_checks_the_folder_and_the_newest_backups_age(idle_world, folder, monkeypatch):
    def finding(backup_dir=folder):
        found = check_backups(Settings(backup_dir=backup_dir), idle_world.now())
        return f"{found.level}: {found.text} {found.fix}"

    assert finding(None).startswith("warning: Daily backups are off. Set BOTSVC_BACKUP_DIR")
    assert (finding().startswith("warning: There is none"), folder.exists()) == (True, False)
    stale = old_backup(idle_world, folder, days=3)
    assert finding().startswith(f"warning: 1 backup in {folder}. The newest is 3 days old.")
    old_backup(idle_world, folder, days=0.5)
    assert finding().startswith(f"ok: 2 backups in {folder}. The newest is 12 hours old.")
    assert finding(stale / "inside").startswith(f"failure: {stale} is not a folder.")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=400_000_000))
    assert finding().startswith(f"warning: {folder} has 400 MB free")
    # Permission bits do not stop root, who may be running the tests.
    monkeypatch.setattr(os, "access", lambda *_: False)
    assert finding().startswith("failure: This user may not write")
