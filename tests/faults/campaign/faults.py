"""What goes wrong around the service. Each fault mends itself when its time is up."""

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
_UNANSWERED = [Fault.DROP_AFTER, Fault.ERROR_AFTER, Fault.HTML_AFTER]
_UNTAKEN = [Fault.DROP_BEFORE, Fault.ERROR_BEFORE, Fault.HTML_FORBIDDEN]
# Past the window of every exchange's signatures, and short of where every dated alert is refused.
_CLOCK_ERRORS = [-45, -12, 0, 12, 45]


class Faults:
    def __init__(self, stage, record, chance):
        self._stage, self._record, self._chance = stage, record, chance
        self._world, self._exchanges = stage.world, stage.world.exchanges
        coindcx = self._exchanges["coindcx"]
        self._streams = [coindcx.stream, coindcx.futures_stream, self._exchanges["coinstore"].stream]
        # When the database was last in trouble, by the monotonic clock.
        self.database_troubled_at = 0

    async def run(self, seconds):
        """The lines run side by side. Each goes through its faults in a shuffled order, so that none is left out."""
        database = [self.database_locked, self.database_full]
        database += [self.database_away, self.connections_cut] if self._stage.postgres else []
        lines = [
            (0.7, [self.reply_lost] * 3 + [self.order_lost, self.order_slow, self.order_limited]),
            (2, [self.exchange_limiting, self.exchange_failing, self.exchange_away, self.look_ups_lagging]),
            (1, [self.stream_dropped, self.stream_repeating, self.stream_reordered, self.stream_silent]),
            (5, [self.telegram_down, self.telegram_limiting, self.bot_blocked]),
            (15, database),
            (20, [self.clock_stepped]),
        ]
        until = time.monotonic() + seconds
        async with asyncio.TaskGroup() as group:
            for rest, faults in lines:
                # A short run rests less, to get through them all.
                rest = min(rest, seconds / len(faults) / 4)
                group.create_task(self._line(faults, rest, until, random.Random(self._chance.random())))

    def hang_replies(self):
        """Each exchange takes its next order, and keeps the reply until the service has given up."""
        for sim in self._exchanges.values():
            sim.fail("place", Fault.HANG_AFTER, seconds=self._stage.pace.placing_timeout_seconds + 1)

    def heal(self):
        for sim in (*self._exchanges.values(), self._world.telegram):
            sim.heal()

    async def _line(self, faults, rest, until, chance):
        while True:
            for fault in chance.sample(faults, len(faults)):
                await asyncio.sleep(min(chance.uniform(0, 2 * rest), until - time.monotonic()))
                if time.monotonic() >= until:
                    return
                self._record.counts[f"fault: {fault.__name__.replace('_', ' ')}"] += 1
                await fault(chance)

    def _spoil_order(self, chance, faults, seconds=0):
        name = chance.choice(list(self._exchanges))
        operation = chance.choice(["place", *_PLACING.get(name, [])])
        self._exchanges[name].fail(operation, chance.choice(faults), seconds=seconds)

    def _any_exchange(self, chance):
        return chance.choice(list(self._exchanges.values()))

    async def reply_lost(self, chance):
        self._spoil_order(chance, _UNANSWERED)

    async def order_lost(self, chance):
        self._spoil_order(chance, _UNTAKEN)

    async def order_slow(self, chance):
        self._spoil_order(chance, [Fault.HANG_BEFORE, Fault.HANG_AFTER], chance.uniform(0.2, 2))

    async def order_limited(self, chance):
        self._spoil_order(chance, [Fault.RATE_LIMIT], 1)

    async def exchange_limiting(self, chance):
        self._any_exchange(chance).fail("*", Fault.RATE_LIMIT, chance.randint(1, 8), seconds=1)

    async def exchange_failing(self, chance):
        self._any_exchange(chance).fail("*", chance.choice(_UNANSWERED + _UNTAKEN), chance.randint(2, 12))

    async def exchange_away(self, chance):
        async with self._any_exchange(chance).offline():
            await asyncio.sleep(chance.uniform(0.5, 3))

    async def look_ups_lagging(self, chance):
        self._any_exchange(chance).fail("order", Fault.NOT_FOUND, chance.randint(1, 6))

    async def stream_dropped(self, chance):
        stream = chance.choice([*self._streams, self._exchanges["cobidex"].stream])
        with _switched_on(stream, "refusing"):
            await stream.disconnect_all()
            await asyncio.sleep(chance.uniform(0, 3))

    async def stream_repeating(self, chance):
        with _switched_on(chance.choice(self._streams), "repeat"):
            await asyncio.sleep(chance.uniform(1, 3))

    async def stream_reordered(self, chance):
        with chance.choice(self._streams).reordering.newest_first():
            await asyncio.sleep(chance.uniform(0.5, 3))

    async def stream_silent(self, chance):
        with _switched_on(chance.choice([*self._streams, self._exchanges["cobidex"].stream]), "silent"):
            await asyncio.sleep(chance.uniform(1, 6))

    async def telegram_down(self, chance):
        await self._fail_telegram("*", chance.choice([TelegramFault.SERVER_ERROR, TelegramFault.DROP]), chance)

    async def telegram_limiting(self, chance):
        await self._fail_telegram("sendMessage", TelegramFault.RATE_LIMIT, chance)

    async def _fail_telegram(self, method, fault, chance):
        self._world.telegram.fail(method, fault, times=None, seconds=2)
        await asyncio.sleep(chance.uniform(0.5, 4))
        self._world.telegram.heal()

    async def bot_blocked(self, chance):
        users = [trader.user for trader in chance.sample(self._stage.traders, len(self._stage.traders) // 2)]
        for user in users:
            user.block()
        await asyncio.sleep(chance.uniform(0.5, 4))
        for user in users:
            user.unblock()

    async def clock_stepped(self, chance):
        """The clock stays wrong to the end."""
        error = self._stage.clock_error
        error.value = chance.choice([each for each in _CLOCK_ERRORS if each != error.value])

    async def database_locked(self, chance):
        def hold(seconds):
            # A busy service may never let go of SQLite's lock for long enough.
            with suppress(sqlite3.OperationalError), self._stage.database.locked():
                time.sleep(seconds)

        with self._troubling_the_database():
            await asyncio.to_thread(hold, chance.uniform(1, 4))

    async def database_full(self, chance):
        """SQLite's process may grow no file. PostgreSQL turns read-only, as a hosted one does when its disk fills."""
        until = time.monotonic() + chance.uniform(1, 3)
        with self._troubling_the_database():
            while time.monotonic() < until:
                self._set_full(True)
                await asyncio.sleep(0.2)
            self._set_full(False)

    def _set_full(self, is_full):
        if self._stage.postgres:
            with psycopg.connect(self._stage.database.url, autocommit=True) as connection:
                connection.execute(f"alter system set default_transaction_read_only = {is_full}")
                connection.execute("select pg_reload_conf()")
        elif (pid := self._stage.replicas[0].pid) and hasattr(resource, "prlimit"):
            soft, hard = resource.getrlimit(resource.RLIMIT_FSIZE)
            with suppress(ProcessLookupError):
                resource.prlimit(pid, resource.RLIMIT_FSIZE, (0 if is_full else soft, hard))

    async def database_away(self, chance):
        """It stops with no checkpoint, and recovers as after a crash."""
        import pgserver

        server = self._stage.postgres.server
        with self._troubling_the_database():
            stop = ["-w", "-m", "immediate", "stop"]
            await asyncio.to_thread(pgserver.pg_ctl, stop, pgdata=server.pgdata, user=server.system_user)
            await asyncio.sleep(chance.uniform(0, 2))
            await asyncio.to_thread(server.ensure_postgres_running)
            self._stage.database.close()

    async def connections_cut(self, chance):
        with self._troubling_the_database():
            self._stage.database.cut_connections()

    @contextmanager
    def _troubling_the_database(self):
        self.database_troubled_at = float("inf")
        yield
        self.database_troubled_at = time.monotonic()


@contextmanager
def _switched_on(stream, switch):
    setattr(stream, switch, True)
    yield
    setattr(stream, switch, False)
