"""Injects faults into the exchanges, Telegram, the database and the clock."""

import asyncio
import random
import resource
import sqlite3
import time
from contextlib import contextmanager, suppress

import psycopg

from botsvc.sandbox.exchanges import Fault
from botsvc.sandbox.telegram import TelegramFault

_PLACING = {"coindcx": ["place", "perp_place", "exit"], "cobidex": ["place", "perp_place"]}
_WITH_PERPETUALS = ["coindcx", "cobidex"]
# The longest that an exchange holds up a request which it has answered with an error.
LATE_SECONDS = 6
_UNANSWERED = [Fault.DROP_AFTER, Fault.ERROR_AFTER, Fault.HTML_AFTER]
_NOT_PLACED = [Fault.DROP_BEFORE, Fault.ERROR_BEFORE, Fault.HTML_FORBIDDEN]
# Clock offsets in seconds: beyond every exchange's signature window, but too small to get every dated alert refused.
_CLOCK_ERRORS = [-45, -12, 0, 12, 45]


class Faults:
    """Injects random faults. Each ends by itself after a time or a number of requests, except a clock step."""

    def __init__(self, env, record, rng):
        self._env, self._record, self._rng = env, record, rng
        self._world, self._exchanges = env.world, env.world.exchanges
        coindcx = self._exchanges["coindcx"]
        self._streams = [coindcx.stream, coindcx.futures_stream, self._exchanges["coinstore"].stream]
        # When the last database fault ended, by the monotonic clock. Infinite during one.
        self.last_database_fault_at = 0

    async def run(self, seconds):
        """Run the groups of faults concurrently for `seconds`.

        Each group goes through its faults in a shuffled order, so that none is left out.
        """
        database = [self.database_locked, self.database_full]
        database += [self.database_away, self.connections_cut] if self._env.postgres else []
        exchanges = [self.exchange_limiting, self.exchange_failing, self.exchange_away]
        groups = [
            (0.7, [self.reply_lost] * 3 + [self.order_lost, self.order_slow, self.order_late, self.order_limited]),
            (2, [*exchanges, self.look_ups_lagging, self.positions_hidden]),
            (1, [self.stream_dropped, self.stream_repeating, self.stream_reordered, self.stream_silent]),
            (5, [self.telegram_down, self.telegram_limiting, self.bot_blocked]),
            (15, database),
            (20, [self.clock_stepped]),
        ]
        until = time.monotonic() + seconds
        async with asyncio.TaskGroup() as group:
            for pause, faults in groups:
                # A short run pauses less, to get through all the faults.
                pause = min(pause, seconds / len(faults) / 4)
                group.create_task(self._run_group(faults, pause, until, random.Random(self._rng.random())))

    def hang_replies(self):
        """Make each exchange accept its next order, and withhold the reply until the service has timed out."""
        for sim in self._exchanges.values():
            sim.fail("place", Fault.HANG_AFTER, seconds=self._env.timings.placing_timeout_seconds + 1)

    def heal(self):
        """Clear the faults that are still pending on the exchanges and Telegram."""
        for sim in (*self._exchanges.values(), self._world.telegram):
            sim.heal()
        for name in _WITH_PERPETUALS:
            self._exchanges[name].perps.hide_positions(0)

    async def _run_group(self, faults, pause, until, rng):
        while True:
            for fault in rng.sample(faults, len(faults)):
                await asyncio.sleep(min(rng.uniform(0, 2 * pause), until - time.monotonic()))
                if time.monotonic() >= until:
                    return
                self._record.counts[f"fault: {fault.__name__.replace('_', ' ')}"] += 1
                await fault(rng)

    def _fail_next_order(self, rng, faults, seconds=0):
        name = rng.choice(list(self._exchanges))
        operation = rng.choice(["place", *_PLACING.get(name, [])])
        self._exchanges[name].fail(operation, rng.choice(faults), seconds=seconds)

    def _any_exchange(self, rng):
        return rng.choice(list(self._exchanges.values()))

    async def reply_lost(self, rng):
        self._fail_next_order(rng, _UNANSWERED)

    async def order_lost(self, rng):
        self._fail_next_order(rng, _NOT_PLACED)

    async def order_slow(self, rng):
        self._fail_next_order(rng, [Fault.HANG_BEFORE, Fault.HANG_AFTER], rng.uniform(0.2, 2))

    async def order_late(self, rng):
        self._fail_next_order(rng, [Fault.LATE], rng.uniform(0.5, LATE_SECONDS))

    async def positions_hidden(self, rng):
        self._exchanges[rng.choice(_WITH_PERPETUALS)].perps.hide_positions()

    async def order_limited(self, rng):
        self._fail_next_order(rng, [Fault.RATE_LIMIT], 1)

    async def exchange_limiting(self, rng):
        self._any_exchange(rng).fail("*", Fault.RATE_LIMIT, rng.randint(1, 8), seconds=1)

    async def exchange_failing(self, rng):
        self._any_exchange(rng).fail("*", rng.choice(_UNANSWERED + _NOT_PLACED), rng.randint(2, 12))

    async def exchange_away(self, rng):
        async with self._any_exchange(rng).offline():
            await asyncio.sleep(rng.uniform(0.5, 3))

    async def look_ups_lagging(self, rng):
        self._any_exchange(rng).fail("order", Fault.NOT_FOUND, rng.randint(1, 6))

    async def stream_dropped(self, rng):
        stream = rng.choice([*self._streams, self._exchanges["cobidex"].stream])
        with _switched_on(stream, "refusing"):
            await stream.disconnect_all()
            await asyncio.sleep(rng.uniform(0, 3))

    async def stream_repeating(self, rng):
        with _switched_on(rng.choice(self._streams), "repeat"):
            await asyncio.sleep(rng.uniform(1, 3))

    async def stream_reordered(self, rng):
        with rng.choice(self._streams).reordering.newest_first():
            await asyncio.sleep(rng.uniform(0.5, 3))

    async def stream_silent(self, rng):
        with _switched_on(rng.choice([*self._streams, self._exchanges["cobidex"].stream]), "silent"):
            await asyncio.sleep(rng.uniform(1, 6))

    async def telegram_down(self, rng):
        await self._fail_telegram("*", rng.choice([TelegramFault.SERVER_ERROR, TelegramFault.DROP]), rng)

    async def telegram_limiting(self, rng):
        await self._fail_telegram("sendMessage", TelegramFault.RATE_LIMIT, rng)

    async def _fail_telegram(self, method, fault, rng):
        self._world.telegram.fail(method, fault, times=None, seconds=2)
        await asyncio.sleep(rng.uniform(0.5, 4))
        self._world.telegram.heal()

    async def bot_blocked(self, rng):
        users = [trader.user for trader in rng.sample(self._env.traders, len(self._env.traders) // 2)]
        for user in users:
            user.block()
        await asyncio.sleep(rng.uniform(0.5, 4))
        for user in users:
            user.unblock()

    async def clock_stepped(self, rng):
        """Set the service's clock to a different offset. It is not put right when the faults end."""
        error = self._env.clock_error
        error.value = rng.choice([each for each in _CLOCK_ERRORS if each != error.value])

    async def database_locked(self, rng):
        def hold(seconds):
            # A busy service may never let go of SQLite's lock for long enough.
            with suppress(sqlite3.OperationalError), self._env.database.locked():
                time.sleep(seconds)

        with self._database_fault():
            await asyncio.to_thread(hold, rng.uniform(1, 4))

    async def database_full(self, rng):
        """Simulate a full disk.

        On SQLite, the process may not grow any file. PostgreSQL turns read-only, as a hosted one does when its disk
        fills.
        """
        until = time.monotonic() + rng.uniform(1, 3)
        with self._database_fault():
            while time.monotonic() < until:
                self._set_full(True)
                await asyncio.sleep(0.2)
            self._set_full(False)

    def _set_full(self, is_full):
        if self._env.postgres:
            with psycopg.connect(self._env.database.url, autocommit=True) as connection:
                connection.execute(f"alter system set default_transaction_read_only = {is_full}")
                connection.execute("select pg_reload_conf()")
        elif (pid := self._env.replicas[0].pid) and hasattr(resource, "prlimit"):
            soft, hard = resource.getrlimit(resource.RLIMIT_FSIZE)
            with suppress(ProcessLookupError):
                resource.prlimit(pid, resource.RLIMIT_FSIZE, (0 if is_full else soft, hard))

    async def database_away(self, rng):
        """Stop PostgreSQL with no checkpoint and start it again, so that it recovers as after a crash."""
        with self._database_fault():
            await asyncio.to_thread(self._env.postgres.crash)
            await asyncio.sleep(rng.uniform(0, 2))
            await asyncio.to_thread(self._env.postgres.start_again)
            self._env.database.close()

    async def connections_cut(self, rng):
        with self._database_fault():
            self._env.database.cut_connections()

    @contextmanager
    def _database_fault(self):
        self.last_database_fault_at = float("inf")
        yield
        self.last_database_fault_at = time.monotonic()


@contextmanager
def _switched_on(stream, switch):
    setattr(stream, switch, True)
    yield
    setattr(stream, switch, False)
