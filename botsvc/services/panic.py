"""/panic: stop entering, cancel entries, close leveraged positions, and report what is left."""

import asyncio
import time
from datetime import timedelta
from itertools import count

from sqlalchemy import Connection

from botsvc.domain.amounts import HUNDRED
from botsvc.domain.events import PanicOutcome, PanicReport
from botsvc.domain.orders import LIVE, Order, State
from botsvc.domain.people import Account, User
from botsvc.domain.positions import Position
from botsvc.domain.work import Closing, Panic
from botsvc.services.core import Core
from botsvc.services.duties import Share
from botsvc.services.follow_ups import AUTOMATIC_LIFE
from botsvc.services.order_desk import OrderDesk
from botsvc.services.position_desk import PositionDesk
from botsvc.storage import accounts, jobs, orders, outbox, panics, positions, tickets
from botsvc.storage.panics import OpenPanic
from botsvc.storage.topics import Topic
from botsvc.tasks import Bell, Tasks, repeat

# One that a restart interrupted for longer than this only reports: what is open by then may be meant to be.
_RESUMED_WITHIN = timedelta(minutes=10)


class Panics:
    def __init__(self, core: Core, desk: OrderDesk, position_desk: PositionDesk) -> None:
        self._core = core
        self._db = core.db
        self._desk = desk
        self._position_desk = position_desk
        self._tasks = Tasks()
        self._bell = Bell()
        self._running: dict[OpenPanic, asyncio.Task[None]] = {}

    async def preview(self, user: User) -> tuple[str, list[Position]]:
        """The ticket, and the positions last seen. It asks no exchange, so that it never waits for one."""

        def write(connection: Connection) -> tuple[str, list[Position]]:
            account_ids = [account.id for account in accounts.of_user(connection, user.id)]
            known = [seen.position for seen in positions.open_on(connection, account_ids)]
            return tickets.add(connection, user.id, None, Panic(), self._core.clock()), known

        return await self._db.write(write)

    def start(self) -> None:
        self._db.listen(Topic.PANICS, lambda _: self._bell.ring())
        self._tasks.spawn(repeat(self._begin_all, self._bell, self._core.pace))

    async def take(self, share: Share) -> None:
        self._bell.ring()

    async def leave(self, share: Share) -> None:
        for panic, task in self._running.items():
            if panic.user_id in share:
                task.cancel()

    async def stop(self) -> None:
        await self._tasks.stop()

    async def _begin_all(self) -> float | None:
        """Also again, if one was cut short: each of its closes is queued only once."""
        ours = [panic for panic in await self._db.read(panics.unfinished) if panic.user_id in self._core.duties.owned]
        self._running = {panic: task for panic, task in self._running.items() if not task.done()}
        for panic in set(ours) - self._running.keys():
            self._running[panic] = self._tasks.spawn(self._run(panic))
        return self._core.pace.eager_seconds if ours else None

    async def _run(self, panic: OpenPanic) -> None:
        linked = await self._db.read(accounts.of_user, panic.user_id)
        outcomes = await asyncio.gather(*(self._clear(panic, account) for account in linked))

        def write(connection: Connection) -> None:
            if panics.finish(connection, panic.ticket_id):
                outbox.add(connection, panic.user_id, PanicReport(tuple(outcomes)), self._core.clock())

        await self._db.write(write)

    async def _clear(self, panic: OpenPanic, account: Account) -> PanicOutcome:
        """Goes round until the account is clear or the time is up. Each position is closed once."""
        acts = self._core.clock() - panic.started_at <= _RESUMED_WITHIN
        deadline = time.monotonic() + self._core.pace.panic_seconds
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
                await asyncio.sleep(self._core.pace.eager_seconds)
            was_clear = is_clear
            held, unread = await self._look(account)
        cancelled = [await self._db.read(orders.get, order_id) for order_id in entries]
        return PanicOutcome(
            account=self._core.label(account),
            closed=len(met - {position.id for position in held}),
            cancelled=sum(order.state is State.CANCELLED for order in cancelled),
            positions_left=tuple(held),
            entries_left=tuple(left),
            unread=unread,
        )

    async def _look(self, account: Account) -> tuple[list[Position], str | None]:
        portfolio, complete = await asyncio.gather(
            self._position_desk.of_account(account), self._desk.refresh(account, None)
        )
        held = [seen.position for seen in await self._db.read(positions.open_on, [account.id])]
        if portfolio.unread:
            return held, portfolio.unread[0][1]
        return held, None if complete else "Its open orders could not all be listed."

    def _act(
        self, connection: Connection, panic: OpenPanic, account: Account, held: list[Position], acts: bool
    ) -> list[Order]:
        """Returns the entries that are still live."""
        now = self._core.clock()
        venues = self._core.exchanges[account.exchange].venues
        netted = [position for position in held if venues[position.ref.pair.kind].traits.nets_positions]
        entries = [order for order in orders.in_states(connection, LIVE, [account.id]) if _enters(order, netted)]
        if acts:
            orders.ask_to_cancel(connection, entries, now)
            for position in held:
                once = f"{panic.ticket_id} {position.id}"
                if not jobs.exists(connection, once):
                    jobs.add(
                        connection,
                        account.id,
                        Closing(position.ref, HUNDRED),
                        now,
                        now + AUTOMATIC_LIFE,
                        ticket_id=once,
                    )
        return entries


def _enters(order: Order, netted: list[Position]) -> bool:
    """A plain order that would reduce a position may be its stop, and stays until that position is gone."""
    protects = any((position.ref.pair, position.ref.side.opposite) == (order.pair, order.side) for position in netted)
    return order.is_entry and not protects
