"""Kills and freezes the service's processes, and times how soon other replicas take over their accounts."""

import asyncio
import signal
import time

from botsvc.services.base.shards import SHARD_COUNT
from tests.world import until

_ORDER_SECONDS = 2
_MAX_MOVE_SECONDS = 30


class Crashes:
    """Kills and freezes random replicas, often just as an exchange accepts an order."""

    def __init__(self, env, record, faults, rng):
        self._env, self._record, self._faults, self._rng = env, record, faults, rng

    async def run(self, kills, freezes, seconds):
        """Kill and freeze replicas at random moments within `seconds`.

        One that comes due before the previous one is over follows it at once, while the replica is starting.
        """
        started, rng, lease = time.monotonic(), self._rng, self._env.timings.lease_seconds
        lengths = [0] * kills + [lease * rng.uniform(1.3, 1.7) for _ in range(freezes)]
        rng.shuffle(lengths)
        # The schedule pauses during a freeze. Otherwise the kills due in that time would all come at its end.
        moments = sorted(rng.uniform(0, max(0, seconds - sum(lengths))) for _ in lengths)
        for at, frozen_for in zip(moments, lengths, strict=True):
            await asyncio.sleep(started + at - time.monotonic())
            started += frozen_for
            replica, on_order = rng.choice(self._env.replicas), rng.random() < 0.5
            await (self.freeze(replica, frozen_for, on_order) if frozen_for else self.kill(replica, on_order))

    async def kill(self, replica, on_order):
        since = await self._interrupt(replica, replica.kill, on_order, "kills")
        await self._time_handover(replica, since, "killed")
        replica.start()

    async def freeze(self, replica, seconds, on_order):
        await self._env.wait_until_balanced()
        since = await self._interrupt(replica, lambda: replica.signal(signal.SIGSTOP), on_order, "freezes")
        await asyncio.gather(asyncio.sleep(seconds), self._time_handover(replica, since, "frozen"))
        replica.signal(signal.SIGCONT)

    async def _interrupt(self, replica, action, on_order, kind):
        """Run `action` once the replica is up. With `on_order`, first wait briefly for an exchange to accept an order.

        Return the time of the action if the replica had accounts that another could take over, or else None.
        """
        await until(lambda: replica.pid, "the replica to start", _MAX_MOVE_SECONDS)
        replicas = self._env.replicas
        is_shared = len(replicas) > 1 and all([await each.owned_shards() for each in replicas])
        interrupted = asyncio.get_running_loop().create_future()

        def interrupt_once(placed=None):
            if not interrupted.done():
                action()
                interrupted.set_result(time.monotonic())
                self._record.counts[kind] += 1
                self._record.counts[f"{kind} on an order"] += placed is not None

        if on_order:
            self._record.on_placed = interrupt_once
            await asyncio.wait([interrupted], timeout=_ORDER_SECONDS)
        await until(lambda: replica.pid or interrupted.done(), "the replica to start", _MAX_MOVE_SECONDS)
        interrupt_once()
        return interrupted.result() if is_shared else None

    async def _time_handover(self, replica, since, how):
        """Record how long the other replicas take to own every shard.

        A handover that a database fault may have delayed or sped up is not counted.
        """
        if since is None:
            return
        others = [each for each in self._env.replicas if each is not replica]
        while time.monotonic() < since + _MAX_MOVE_SECONDS:
            if sum([await each.owned_shards() for each in others]) == SHARD_COUNT:
                break
            await asyncio.sleep(0.2)
        if self._faults.last_database_fault_at < since:
            self._record.moves[how].append(time.monotonic() - since)
