"""/panic: stop entering, cancel entries, close leveraged positions, and report what is left."""

import asyncio
import time
from datetime import timedelta
from itertools import count

from sqlalchemy import Connection

from botsvc.common.tasks import Tasks, Wakeup, run_forever
from botsvc.domain.accounts import Account, User
from botsvc.domain.amounts import HUNDRED
from botsvc.domain.events import PanicOutcome, PanicReport
from botsvc.domain.jobs import ClosePosition, Panic
from botsvc.domain.orders import LIVE, Order, OrderStatus
from botsvc.domain.positions import Position
from botsvc.services.base.context import ServiceContext
from botsvc.services.base.shards import ShardSet
from botsvc.services.commands.orders import OrderCommands
from botsvc.services.commands.positions import PositionCommands
from botsvc.services.tracking.follow_ups import AUTOMATIC_JOB_LIFETIME
from botsvc.storage.db.after_commit import Topic
from botsvc.storage.repositories import accounts, confirmations, jobs, orders, outbox, panics, positions
from botsvc.storage.repositories.panics import OpenPanic

# One that a restart interrupted for longer than this only reports: what is open by then may be meant to be.
_RESUMED_WITHIN = timedelta(minutes=10)


class PanicService:
    def __init__(
        self, context: ServiceContext, order_commands: OrderCommands, position_commands: PositionCommands
    ) -> None:
        self._context = context
        self._db = context.db
        self._order_commands = order_commands
        self._position_commands = position_commands
        self._tasks = Tasks()
        self._wakeup = Wakeup()
        self._running: dict[OpenPanic, asyncio.Task[None]] = {}

    async def preview(self, user: User) -> tuple[str, list[Position]]:
        """The ticket, and the positions last seen. It asks no exchange, so that it never waits for one."""

        def write(connection: Connection) -> tuple[str, list[Position]]:
            account_ids = [account.id for account in accounts.of_user(connection, user.id)]
            known = [seen.position for seen in positions.open_on(connection, account_ids)]
            return confirmations.add(connection, user.id, None, Panic(), self._context.clock()), known

        return await self._db.write(write)

    def start(self) -> None:
        self._db.listen(Topic.PANICS, lambda _: self._wakeup.set())
        self._tasks.spawn(run_forever(self._begin_all, self._wakeup, self._context.timings))

    async def take_shards(self, shard_set: ShardSet) -> None:
        self._wakeup.set()

    async def release_shards(self, shard_set: ShardSet) -> None:
        for panic, task in self._running.items():
            if panic.user_id in shard_set:
                task.cancel()

    async def stop(self) -> None:
        await self._tasks.stop()

    async def _begin_all(self) -> float | None:
        """Also again, if one was cut short: each of its closes is queued only once."""
        ours = [
            panic for panic in await self._db.read(panics.unfinished) if panic.user_id in self._context.shards.owned
        ]
        self._running = {panic: task for panic, task in self._running.items() if not task.done()}
        for panic in set(ours) - self._running.keys():
            self._running[panic] = self._tasks.spawn(self._run(panic))
        return self._context.timings.eager_seconds if ours else None

    async def _run(self, panic: OpenPanic) -> None:
        linked = await self._db.read(accounts.of_user, panic.user_id)
        outcomes = await asyncio.gather(*(self._clear(panic, account) for account in linked))

        def write(connection: Connection) -> None:
            if panics.finish(connection, panic.ticket_id):
                outbox.add(connection, panic.user_id, PanicReport(tuple(outcomes)), self._context.clock())

        await self._db.write(write)

    async def _clear(self, panic: OpenPanic, account: Account) -> PanicOutcome:
        """Goes round until the account is clear or the time is up. Each position is closed once."""
        acts = self._context.clock() - panic.started_at <= _RESUMED_WITHIN
        deadline = time.monotonic() + self._context.timings.panic_seconds
        met: set[int] = set()
        entries: set[int] = set()
        # What is already known goes first, before any exchange is asked.
        held = [seen.position for seen in await self._db.read(positions.open_on, [account.id])]
        unread: str | None = "It was not read."
        was_clear = False
        for round_number in count():
            met |= {position.id for position in held}
            left = await self._db.write(self._act, panic, account, held, acts)
            entries |= {order.id for order in left}
            is_clear = unread is None and not held and not left
            # An entry may have filled as it was cancelled, and its position shows a moment later.
            if is_clear and (was_clear or not entries):
                break
            if time.monotonic() >= deadline or (round_number and not acts):
                break
            if round_number:
                await asyncio.sleep(self._context.timings.eager_seconds)
            was_clear = is_clear
            held, unread = await self._look(account)
        cancelled = [await self._db.read(orders.get, order_id) for order_id in entries]
        return PanicOutcome(
            account=self._context.label(account),
            closed=len(met - {position.id for position in held}),
            cancelled=sum(order.state is OrderStatus.CANCELLED for order in cancelled),
            positions_left=tuple(held),
            entries_left=tuple(left),
            unread=unread,
        )

    async def _look(self, account: Account) -> tuple[list[Position], str | None]:
        portfolio, complete = await asyncio.gather(
            self._position_commands.of_account(account), self._order_commands.refresh(account, None)
        )
        held = [seen.position for seen in await self._db.read(positions.open_on, [account.id])]
        if portfolio.unread:
            return held, portfolio.unread[0][1]
        return held, None if complete else "Its open orders could not all be listed."

    def _act(
        self, connection: Connection, panic: OpenPanic, account: Account, held: list[Position], acts: bool
    ) -> list[Order]:
        """Returns the entries that are still live."""
        now = self._context.clock()
        venues = self._context.exchanges[account.exchange].venues
        netted = [position for position in held if venues[position.ref.pair.kind].traits.nets_positions]
        entries = [order for order in orders.in_states(connection, LIVE, [account.id]) if _enters(order, netted)]
        if acts:
            orders.request_cancel(connection, entries, now)
            for position in held:
                once = f"{panic.ticket_id} {position.id}"
                if not jobs.exists(connection, once):
                    jobs.add(
                        connection,
                        account.id,
                        ClosePosition(position.ref, HUNDRED),
                        now,
                        now + AUTOMATIC_JOB_LIFETIME,
                        ticket_id=once,
                    )
        return entries


def _enters(order: Order, netted: list[Position]) -> bool:
    """A plain order that would reduce a position may be its stop, and stays until that position is gone."""
    protects = any((position.ref.pair, position.ref.side.opposite) == (order.pair, order.side) for position in netted)
    return order.is_entry and not protects
