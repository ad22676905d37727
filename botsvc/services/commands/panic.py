"""Carries out /panic: cancels entries, closes leveraged positions, and reports what is left.

Entries are paused, and the panic is stored, when the user confirms it in `order_entry`.
"""

import asyncio
import time
from datetime import timedelta
from itertools import count

from sqlalchemy import Connection

from botsvc.common.tasks import Tasks, Wakeup, run_forever
from botsvc.domain.accounts import Account, User
from botsvc.domain.events import PanicOutcome, PanicReport
from botsvc.domain.exit_goals import ExitReason
from botsvc.domain.job_base import OrderSource
from botsvc.domain.jobs import Panic
from botsvc.domain.markets import MarketKind
from botsvc.domain.orders import LIVE, Order, OrderStatus
from botsvc.domain.positions import Position, PositionRef
from botsvc.services.base.context import ServiceContext
from botsvc.services.base.shards import ShardSet
from botsvc.services.commands.orders import OrderCommands
from botsvc.services.commands.positions import PositionCommands
from botsvc.services.tracking.closes import close_position
from botsvc.services.tracking.trade_book import TradeBook
from botsvc.storage.db.after_commit import Topic
from botsvc.storage.db.work_owner import working_for
from botsvc.storage.repositories import accounts, confirmations, orders, outbox, panics, positions, trades
from botsvc.storage.repositories.panics import OpenPanic

# A panic that a restart resumes later than this after it began only reports: what is open by then may be intended.
_MAX_RESUME_AGE = timedelta(minutes=10)


class PanicService:
    """Previews a panic, and runs the stored panics of this replica's users."""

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
        """Return a confirmation id and the user's stored open positions.

        It reads no exchange, so that it never waits for one.
        """

        def write(connection: Connection) -> tuple[str, list[Position]]:
            account_ids = [account.id for account in accounts.of_user(connection, user.id)]
            known = [row.position for row in positions.open_on(connection, account_ids)]
            return confirmations.add(connection, user.id, None, Panic(), self._context.clock()), known

        return await self._db.write(write)

    def start(self) -> None:
        self._db.listen(Topic.PANICS, lambda _: self._wakeup.set())
        self._tasks.spawn(run_forever(self._start_unfinished, self._wakeup, self._context.timings))

    async def take_shards(self, shard_set: ShardSet) -> None:
        self._wakeup.set()

    async def release_shards(self, shard_set: ShardSet) -> None:
        for panic, task in self._running.items():
            if panic.user_id in shard_set:
                task.cancel()

    async def stop(self) -> None:
        await self._tasks.stop()

    async def _start_unfinished(self) -> float | None:
        """Start each unfinished panic that is not running, and return the seconds until the next check.

        An interrupted panic can safely start again, because setting an exit goal twice changes nothing.
        """
        owned = [
            panic for panic in await self._db.read(panics.unfinished) if panic.user_id in self._context.shards.owned
        ]
        self._running = {panic: task for panic, task in self._running.items() if not task.done()}
        for panic in set(owned) - self._running.keys():
            with working_for(panic.user_id):
                self._running[panic] = self._tasks.spawn(self._run(panic))
        return self._context.timings.eager_seconds if owned else None

    async def _run(self, panic: OpenPanic) -> None:
        linked = await self._db.read(accounts.of_user, panic.user_id)
        outcomes = await asyncio.gather(*(self._clear_account(panic, account) for account in linked))

        def write(connection: Connection) -> None:
            if panics.finish(connection, panic.ticket_id):
                outbox.add(connection, panic.user_id, PanicReport(tuple(outcomes)), self._context.clock())

        await self._db.write(write)

    async def _clear_account(self, panic: OpenPanic, account: Account) -> PanicOutcome:
        """Cancel and close in rounds, until the account is clear or the time is up. Its exit goals outlast that."""
        may_act = self._context.clock() - panic.started_at <= _MAX_RESUME_AGE
        deadline = time.monotonic() + self._context.timings.panic_seconds
        closing: set[PositionRef] = set()
        entry_ids: set[int] = set()
        # Act on the stored positions first, before any exchange is read.
        open_positions = [row.position for row in await self._db.read(positions.open_on, [account.id])]
        unread: str | None = "It was not read."
        was_clear = False
        for round_number in count():
            refs = await self._db.read(_leveraged_refs, account.id, open_positions)
            closing |= set(refs)
            live_entries = await self._db.write(
                self._cancel_and_close, panic, account, open_positions, refs if may_act else None
            )
            entry_ids |= {order.id for order in live_entries}
            is_clear = unread is None and not refs and not live_entries
            # An entry may have filled as it was cancelled, and its position appears a moment later. So after any entry,
            # the account must be clear twice in a row.
            if is_clear and (was_clear or not entry_ids):
                break
            if time.monotonic() >= deadline or (round_number and not may_act):
                break
            if round_number:
                await asyncio.sleep(self._context.timings.eager_seconds)
            was_clear = is_clear
            open_positions, unread = await self._read_account(account)
        entry_orders = [await self._db.read(orders.get, order_id) for order_id in entry_ids]
        return PanicOutcome(
            account=self._context.label(account),
            closed=len(closing - set(refs)),
            cancelled=sum(order.state is OrderStatus.CANCELLED for order in entry_orders),
            positions_left=tuple(open_positions),
            entries_left=tuple(live_entries),
            unread=unread,
        )

    async def _read_account(self, account: Account) -> tuple[list[Position], str | None]:
        """Refresh the account. Return its open positions, and the reason if the read was incomplete."""
        portfolio, complete = await asyncio.gather(
            self._position_commands.of_account(account), self._order_commands.refresh(account, None)
        )
        open_positions = [row.position for row in await self._db.read(positions.open_on, [account.id])]
        if portfolio.unread:
            return open_positions, portfolio.unread[0][1]
        return open_positions, None if complete else "Its open orders could not all be listed."

    def _cancel_and_close(
        self,
        connection: Connection,
        panic: OpenPanic,
        account: Account,
        open_positions: list[Position],
        refs: list[PositionRef] | None,
    ) -> list[Order]:
        """Return the live entries. Unless `refs` is None, request their cancellation and close those positions."""
        now = self._context.clock()
        venues = self._context.exchanges[account.exchange].venues
        netted = [position for position in open_positions if venues[position.ref.pair.kind].traits.nets_positions]
        entries = [order for order in orders.in_states(connection, LIVE, [account.id]) if _should_cancel(order, netted)]
        if refs is not None:
            orders.request_cancel(connection, entries, now)
            book = TradeBook.of(connection, self._context, account.id)
            for ref in refs:
                close_position(book, ref, None, ExitReason.PANIC, OrderSource())
        return entries


def _leveraged_refs(connection: Connection, account_id: int, open_positions: list[Position]) -> list[PositionRef]:
    """Return the positions to close. A trade may be known from its fill before its position has been read."""
    leveraged = [each for each in trades.open_on(connection, account_id) if each.pair.kind is not MarketKind.SPOT]
    return list(dict.fromkeys([*(each.ref for each in open_positions), *(each.ref for each in leveraged if each.tag)]))


def _should_cancel(order: Order, netted: list[Position]) -> bool:
    """Return whether the order is an entry that a panic should cancel.

    A plain order that would reduce a netted position may be its stop, so it stays until that position is gone.
    """
    protects = any((position.ref.pair, position.ref.side.opposite) == (order.pair, order.side) for position in netted)
    return order.is_entry and not protects
