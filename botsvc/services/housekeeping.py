"""Forgetting a user who asks for it, and pruning what is old."""

import asyncio
from datetime import timedelta

from sqlalchemy import Connection

from botsvc.domain.errors import Refusal
from botsvc.domain.people import Admission, User
from botsvc.domain.work import Farewell
from botsvc.services.core import Core
from botsvc.services.duties import LEADER
from botsvc.services.linking import Dependants, dependants_of, unlink
from botsvc.storage import accounts, erasing, hooks, jobs, passes, tickets, users
from botsvc.storage.topics import Topic, announce
from botsvc.tasks import Bell, Tasks, repeat

ALERTS_KEPT = timedelta(days=90)
MESSAGES_KEPT = timedelta(days=7)
REFUSED_KEPT = 1000


class Housekeeping:
    def __init__(self, core: Core) -> None:
        self._core = core
        self._db = core.db
        self._tasks = Tasks()

    def start(self) -> None:
        self._tasks.spawn(repeat(self._tidy, Bell(), self._core.pace))

    async def stop(self) -> None:
        await self._tasks.stop()

    async def preview_farewell(self, user: User) -> tuple[str, list[Dependants]]:
        def write(connection: Connection) -> tuple[str, list[Dependants]]:
            losses = [dependants_of(connection, account) for account in accounts.of_user(connection, user.id)]
            return tickets.add(connection, user.id, None, Farewell(), self._core.clock()), losses

        return await self._db.write(write)

    async def forget(self, user: User, ticket_id: str) -> None:
        """The keys go at once. The rest goes once the workers have let go; after a crash, at the next tidying."""

        def leave(connection: Connection) -> None:
            ticket, now = tickets.use(connection, user.id, ticket_id), self._core.clock()
            if ticket is None or not isinstance(ticket.work, Farewell) or now > ticket.expires_at:
                raise Refusal("That button has expired, and nothing was erased. Send /forgetme again.")
            for account in accounts.of_user(connection, user.id):
                if jobs.next_for(connection, account.id):
                    raise Refusal("An order of yours is still waiting its turn. Try again in a few seconds.")
                unlink(connection, account)
            for hook in hooks.of_user(connection, user.id):
                hooks.remove(connection, hook.id)
            passes.remove_all(connection, user.id)
            erasing.mark_leaving(connection, user.id, now)
            announce(connection, Topic.WATCHES, user.id)

        await self._db.write(leave)
        await asyncio.sleep(self._core.pace.eager_seconds)
        await self._db.write(self._erase, user.id)

    def _erase(self, connection: Connection, user_id: int) -> None:
        erasing.erase_user(connection, user_id)
        if user_id in self._core.settings.admins:
            users.admit(connection, user_id, Admission.SETTING, self._core.clock())

    async def _tidy(self) -> float:
        now, pace = self._core.clock(), self._core.pace
        if LEADER not in self._core.duties.owned:
            return pace.sweep_seconds
        for user_id in await self._db.read(erasing.leaving, now):
            await self._db.write(self._erase, user_id)
        # In small transactions, so that no order waits behind them.
        while await self._db.write(erasing.prune, now - ALERTS_KEPT, now - MESSAGES_KEPT):
            pass
        for hook_id in await self._db.read_long(erasing.hooks_refusing_more, REFUSED_KEPT):
            while await self._db.write(erasing.prune_refused, hook_id, REFUSED_KEPT):
                pass
        return pace.tidy_seconds
