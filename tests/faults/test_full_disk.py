"""The real `botsvc serve` on a file system that is really full: a small tmpfs in a user namespace of the test's own."""

import asyncio
import errno
import shutil
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from botsvc.storage.db.reserve import RESERVE_BYTES
from tests.processes import CLEAN_ENVIRONMENT
from tests.world import count_told, trade, until

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("database_kind", ["sqlite"])]
SECONDS = 60


class SmallDisk:
    """A tmpfs that is mounted at `folder` only for the processes started here. The test reaches it at `outside`."""

    def __init__(self, folder, holder):
        self.folder = folder
        self.outside = Path(f"/proc/{holder.pid}/root{folder}")
        self.processes = [holder]

    def fill(self):
        with (self.outside / "filler").open("ab", buffering=0) as filler, pytest.raises(OSError) as raised:
            while True:
                filler.write(bytes(65536))
        assert raised.value.errno == errno.ENOSPC

    async def keep_full(self):
        """Take all the space that is freed, a few times a second, as a runaway log would."""
        while True:
            self.fill()
            await asyncio.sleep(0.3)

    async def serve(self, world):
        """Start the service with its data and its log on this disk, and wait until its chat is loaded."""
        with (self.outside / "log").open("ab") as log:
            process = await asyncio.create_subprocess_exec(
                *("nsenter", "-t", str(self.processes[0].pid), "-U", "-m", "--preserve-credentials"),
                *(f"--wd={self.folder.parent}", sys.executable, "-m", "handlers", "serve"),
                env=CLEAN_ENVIRONMENT | world.environment | {"BOTSVC_DATA_DIR": str(self.folder / "data")},
                stderr=log,
            )
        self.processes.append(process)
        async with asyncio.timeout(SECONDS):
            while process.returncode is None:
                with suppress(Exception):
                    # The web pages are served last.
                    if (await world.http.get(f"{world.url}/app/telegram")).is_success:
                        return process
                await asyncio.sleep(0.1)
        raise AssertionError((self.outside / "log").read_text())


@pytest.fixture
async def disk(tmp_path):
    if not (shutil.which("unshare") and shutil.which("nsenter")):
        pytest.skip("this system has no user namespaces")
    (folder := tmp_path / "disk").mkdir()
    holder = await asyncio.create_subprocess_exec(
        *("unshare", "-Urm", "sh", "-c", 'mount -t tmpfs -o size=100m none "$0" && echo mounted && read _', folder),
        stdin=asyncio.subprocess.PIPE,
        stdout=asyncio.subprocess.PIPE,
    )
    disk = SmallDisk(folder, holder)
    try:
        if not await holder.stdout.readline():
            pytest.skip("mounting a tmpfs in a user namespace is not permitted")
        yield disk
    finally:
        for process in disk.processes:
            with suppress(ProcessLookupError):
                process.kill()
            await process.wait()


async def test_stops_fire_on_a_full_disk_and_after_a_start_on_one(idle_world, user, disk):
    world, reserve = idle_world, disk.outside / "data" / "botsvc-disk-reserve"
    user.say("/start")
    process = await disk.serve(world)
    await user.expect("disk has only")
    await user.expect("Welcome")
    assert reserve.stat().st_blocks * 512 == RESERVE_BYTES
    linked = await world.link("coindcx")
    for line in ("/buy BTCUSDT 0.01 sl 55000", "/buy ETHUSDT 0.1 sl 2000"):
        await trade(user, line)
        await user.expect("🛡")
    url = await world.hook()

    filling = asyncio.create_task(disk.keep_full())
    try:
        await asyncio.sleep(0)
        linked.sim.set_price("BTCUSDT", 54000)
        await user.expect("sold 0.01 BTC", timeout=SECONDS)
        await user.expect("The server's disk is full.", timeout=SECONDS)
        assert "disk is full" in (await world.fire(url)).json()["reason"]
        process.terminate()
        assert await process.wait() == 0

        disk.fill()
        left = reserve.stat().st_size
        filling.cancel()
        linked.sim.set_price("ETHUSDT", 1900)
        await disk.serve(world)
        filling = asyncio.create_task(disk.keep_full())
        await user.expect("sold 0.1 ETH", timeout=SECONDS)
        assert 0 < reserve.stat().st_size < left
    finally:
        filling.cancel()

    (disk.outside / "filler").unlink()
    await user.expect("has room again", timeout=SECONDS)
    assert reserve.stat().st_blocks * 512 == RESERVE_BYTES
    assert (await world.fire(url, quantity="0.005")).status_code == 200
    await until(lambda: len(linked.orders) == 5, seconds=SECONDS)
    assert [order.side for order in linked.orders] == ["buy", "buy", "sell", "sell", "buy"]
    assert (count_told(user, "The server's disk is full."), count_told(user, "cannot trade")) == (1, 0)
    world.log.write((disk.outside / "log").read_text())
