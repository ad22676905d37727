"""The disk reserve and the warnings of low space, on a simulated disk."""

import errno
import os
import shutil
import sqlite3
from types import SimpleNamespace

import pytest

from botsvc.services.maintenance.disk_space import DiskSpace
from botsvc.storage.db.reserve import PART_BYTES, RESERVE_BYTES, DiskReserve
from botsvc.storage.db.sqlite import LoopConnection
from tests.e2e.health_helpers import METRICS_TOKEN, WATCHFUL, count_calls, hold_stop, metrics, more
from tests.world import count_told, until

pytestmark = pytest.mark.parametrize("database_kind", ["sqlite"])
MEGABYTE = 10**6


class Disk:
    """A disk whose free space the test sets. What the reserve gives up is added, and each commit takes some."""

    def __init__(self, monkeypatch, database):
        self.reserve = DiskReserve(database.path)
        self.commit_bytes = 20_000
        self.leave(50_000 * MEGABYTE)
        commit = LoopConnection.commit

        def commit_if_there_is_room(connection):
            if self.free < self.commit_bytes:
                error = sqlite3.OperationalError("database or disk is full")
                error.sqlite_errorcode = sqlite3.SQLITE_FULL
                raise error
            self._capacity -= self.commit_bytes
            commit(connection)

        monkeypatch.setattr(LoopConnection, "commit", commit_if_there_is_room)
        monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=self.free))

    @property
    def free(self):
        return max(0, self._capacity - self.reserve.size())

    def leave(self, free):
        self._capacity = free + self.reserve.size()


@pytest.fixture
def disk(monkeypatch, database):
    return Disk(monkeypatch, database)


@pytest.fixture
def checks(monkeypatch):
    return count_calls(monkeypatch, DiskSpace, "check")


@pytest.fixture
async def world(idle_world, disk, checks):
    await idle_world.start(WATCHFUL, METRICS_TOKEN=METRICS_TOKEN)
    await until(lambda: checks)
    # Telegram lets a bot write only to someone who has written to it.
    await idle_world.admin.ask("/status")
    return idle_world


async def test_full_disk_refuses_entries_lets_a_stop_fire_and_recovers(world, user, disk):
    assert disk.reserve.path.stat().st_blocks * 512 >= RESERVE_BYTES
    linked = await hold_stop(world, user)
    url = await world.hook()
    disk.leave(0)
    await user.expect("The server's disk is full.", str(world.folder))
    refused = await world.fire(url)
    assert (refused.status_code, "disk is full" in refused.json()["reason"]) == (422, True)
    assert "disk is full, so entries are refused" in (await user.ask("/buy ETHUSDT 0.1")).text
    user.say("/status")
    assert "Trading is on" not in (await user.expect("disk is full, so entries are refused", "1 hook")).text
    gauges = await metrics(world)
    assert (gauges["disk_on_reserve"], gauges["database_writable"]) == (1, 1)
    assert gauges["disk_free_bytes"] <= PART_BYTES < gauges["disk_reserve_bytes"] < RESERVE_BYTES

    # Whatever filled the disk takes what was freed.
    disk.leave(0)
    linked.sim.set_price("BTCUSDT", 54000)
    await user.expect("sold 0.01 BTC")
    assert [order.side for order in linked.orders] == ["buy", "sell"]

    disk.leave(5000 * MEGABYTE)
    await user.expect("has room again")
    assert (disk.reserve.size(), (await metrics(world))["disk_on_reserve"]) == (RESERVE_BYTES, 0)
    assert (await world.fire(url, quantity="0.005")).status_code == 200
    await until(lambda: len(linked.orders) == 3)
    assert (count_told(user, "The server's disk is full."), count_told(user, "cannot trade")) == (1, 0)


async def test_exit_alert_is_taken_on_a_full_disk(world, user, disk):
    linked, url = await world.link("coindcx"), await world.hook()
    await world.fire(url)
    await user.expect("Filled")
    disk.leave(0)
    assert (await world.fire(url, action="close", quantity="")).status_code == 200
    await until(lambda: [order.side for order in linked.orders] == ["buy", "sell"])


async def test_reserve_that_is_used_up_is_an_outage_and_entries_stay_refused_after_a_restart(world, user, disk):
    await world.link("coindcx")
    disk.commit_bytes = 2 * RESERVE_BYTES
    disk.leave(0)
    await user.expect("The bot cannot trade", "database or disk is full")
    disk.commit_bytes = 0
    await user.expect("database works again")
    await world.start()
    assert "disk is full, so entries are refused" in (await user.ask("/buy ETHUSDT 0.1")).text


async def test_low_disk_is_told_to_admins_once_at_each_level_even_across_a_restart(world, user, disk, checks):
    guest = await world.invite(71)
    disk.commit_bytes = 0

    async def warnings_at(*megabytes):
        for each in megabytes:
            disk.leave(each * MEGABYTE)
            await more(checks, 2)
        await until(lambda: not world.service.runtime.health._messages.is_waiting(user.id))
        await more(checks, 2)
        return count_told(user, "The server's disk has only", "Once it is full")

    assert await warnings_at(600) == 0
    assert await warnings_at(400, 520, 450) == 1
    assert "only 450 MB free" in (await user.ask("/status")).text
    assert "MB free" not in (await guest.ask("/status")).text
    await world.start()
    assert await warnings_at(400) == 1
    assert await warnings_at(90, 110, 80) == 2
    assert await warnings_at(2000, 400) == 3
    assert count_told(guest, "disk") == 0


def test_reserve_is_really_allocated_where_the_file_system_cannot_preallocate(database, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.EOPNOTSUPP, "Operation not supported")

    monkeypatch.setattr(os, "posix_fallocate", unsupported, raising=False)
    (reserve := DiskReserve(database.path)).refill()
    assert reserve.path.stat().st_blocks * 512 >= reserve.size() == RESERVE_BYTES
    reserve.path.unlink()


def test_only_a_lack_of_space_frees_the_reserve_and_a_used_up_quota_is_one(database, monkeypatch):
    def over_quota(*_):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    (reserve := DiskReserve(database.path)).refill()
    error = sqlite3.OperationalError("disk I/O error")
    error.sqlite_errorcode = sqlite3.SQLITE_IOERR_WRITE
    assert (reserve.release_for(error), reserve.is_in_use) == (False, False)
    monkeypatch.setattr(os, "posix_fallocate", over_quota, raising=False)
    assert reserve.release_for(error)
    reserve.refill()
    assert (reserve.is_in_use, reserve.size()) == (True, RESERVE_BYTES - PART_BYTES)
    reserve.path.unlink()


async def test_full_disk_that_shows_free_space_is_told_once_and_so_is_its_recovery(world, user, disk, checks):
    # As under a quota, or when room is made between the attempt to refill and the look at the free space.
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(DiskReserve, "refill", lambda _: None)
        disk.leave(0)
        await user.expect("The server's disk is full.")
        disk.leave(5000 * MEGABYTE)
        await more(checks, 4)
    await user.expect("has room again")
    assert count_told(user, "The server's disk is full.") == 1
