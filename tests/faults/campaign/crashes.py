"""Killing and freezing the service's processes, and timing how soon their accounts move."""

import asyncio
import signal
import time

from botsvc.services.base.shards import SHARD_COUNT
from tests.world import until

_ORDER_SECONDS = 2
_LONGEST_MOVE_SECONDS = 30


class Crashes:
    def __init__(self, stage, record, faults, chance):
        self._stage, self._record, self._faults, self._chance = stage, record, faults, chance

    async def run(self, kills, freezes, seconds):
        """At random moments. One that comes due while the last is not over follows it at once, in mid-start."""
        started, chance, lease = time.monotonic(), self._chance, self._stage.pace.lease_seconds
        lengths = [0] * kills + [lease * chance.uniform(1.3, 1.7) for _ in range(freezes)]
        chance.shuffle(lengths)
        # Time stands still in a freeze, or the kills that it covers would all come at its end.
        moments = sorted(chance.uniform(0, max(0, seconds - sum(lengths))) for _ in lengths)
        for at, frozen_for in zip(moments, lengths, strict=True):
            await asyncio.sleep(started + at - time.monotonic())
            started += frozen_for
            replica, on_order = chance.choice(self._stage.replicas), chance.random() < 0.5
            await (self.freeze(replica, frozen_for, on_order) if frozen_for else self.kill(replica, on_order))

    async def kill(self, replica, on_order):
        moving = await self._strike(replica, replica.kill, on_order, "kills")
        await self._time_the_move(replica, moving, "killed")
        replica.start()

    async def freeze(self, replica, seconds, on_order):
        await self._stage.seated()
        moving = await self._strike(replica, lambda: replica.signal(signal.SIGSTOP), on_order, "freezes")
        await asyncio.gather(asyncio.sleep(seconds), self._time_the_move(replica, moving, "frozen"))
        replica.signal(signal.SIGCONT)

    async def _strike(self, replica, strike, on_order, kind):
        """Returns when it struck, if the replica had accounts that another could take."""
        await until(lambda: replica.pid, "the replica to start", _LONGEST_MOVE_SECONDS)
        replicas = self._stage.replicas
        is_shared = len(replicas) > 1 and all([await each.slots() for each in replicas])
        struck = asyncio.get_running_loop().create_future()

        def strike_once(taken=None):
            if not struck.done():
                strike()
                struck.set_result(time.monotonic())
                self._record.counts[kind] += 1
                self._record.counts[f"{kind} on an order"] += taken is not None

        if on_order:
            self._record.on_taken = strike_once
            await asyncio.wait([struck], timeout=_ORDER_SECONDS)
        await until(lambda: replica.pid or struck.done(), "the replica to start", _LONGEST_MOVE_SECONDS)
        strike_once()
        return struck.result() if is_shared else None

    async def _time_the_move(self, replica, since, how):
        """One that the database's own trouble may have delayed, or sped up, is not counted."""
        if since is None:
            return
        others = [each for each in self._stage.replicas if each is not replica]
        while time.monotonic() < since + _LONGEST_MOVE_SECONDS:
            if sum([await each.slots() for each in others]) == SHARD_COUNT:
                break
            await asyncio.sleep(0.2)
        if self._faults.database_troubled_at < since:
            self._record.moves[how].append(time.monotonic() - since)
