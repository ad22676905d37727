"""Deletes a user's data on request (/forgetme), and prunes old rows."""

import asyncio
import time
from datetime import timedelta

from sqlalchemy import Connection

from botsvc.common.tasks import Tasks, Wakeup, run_forever
from botsvc.domain.accounts import Admission, User
from botsvc.domain.errors import Refusal
from botsvc.domain.jobs import DeleteUser
from botsvc.services.base.context import ServiceContext
from botsvc.services.base.shards import LEADER_ID
from botsvc.services.users.access import unconfirmed_user
from botsvc.services.users.accounts import Dependants, dependants_of, unlink
from botsvc.storage.admin import retention
from botsvc.storage.db.after_commit import Topic, announce
from botsvc.storage.db.work_owner import WorkOwner
from botsvc.storage.repositories import accounts, confirmations, hooks, jobs, users, web_auth

ALERTS_KEPT = timedelta(days=90)
MESSAGES_KEPT = timedelta(days=7)
REFUSED_KEPT = 1000


class Retention:
    """Deletes users, and runs the periodic clean-up on the leader replica."""

    def __init__(self, context: ServiceContext) -> None:
        self._context = context
        self._db = context.db
        self._tasks = Tasks()
        self._db.was_erased = self._was_erased

    def start(self) -> None:
        self._tasks.spawn(run_forever(self._clean_up, Wakeup(), self._context.timings))

    async def stop(self) -> None:
        await self._tasks.stop()

    async def preview_deletion(self, user: User) -> tuple[str, list[Dependants]]:
        """Create a confirmation for deleting the user. Return its id, and what depends on each of their accounts."""

        def write(connection: Connection) -> tuple[str, list[Dependants]]:
            dependants = [dependants_of(connection, account) for account in accounts.of_user(connection, user.id)]
            return confirmations.add(connection, user.id, None, DeleteUser(), self._context.clock()), dependants

        return await self._db.write(write)

    async def delete_user(self, user: User, confirmation_id: str) -> None:
        """Use the confirmation from `preview_deletion`, and delete the user.

        Their keys are deleted at once. The rest follows after a pause for the workers to stop, or after a crash, at the
        next clean-up.
        """

        def begin_deletion(connection: Connection) -> None:
            confirmation, now = confirmations.use(connection, user.id, confirmation_id), self._context.clock()
            if (
                confirmation is None
                or not isinstance(confirmation.payload, DeleteUser)
                or now > confirmation.expires_at
            ):
                raise Refusal("That button has expired, and nothing was erased. Send /forgetme again.")
            self._begin_deletion(connection, user.id)

        await self._db.write(begin_deletion)
        await self._finish_deletion(user.id)

    async def delete_unconfirmed_user(self, admin: User, user_id: int) -> None:
        """Delete a user whom a restore brought back, as for one who had used /forgetme since the backup."""
        await self._db.write(
            lambda connection: self._begin_deletion(connection, unconfirmed_user(connection, admin, user_id).id)
        )
        await self._finish_deletion(user_id)

    def _begin_deletion(self, connection: Connection, user_id: int) -> None:
        """Remove the user's keys, hooks and access, and mark them for erasing."""
        now = self._context.clock()
        for account in accounts.of_user(connection, user_id):
            if jobs.waiting(connection, account.id):
                raise Refusal("An order is still waiting its turn. Try again in a few seconds.")
            unlink(connection, account, now)
        for hook in hooks.of_user(connection, user_id):
            hooks.remove(connection, hook.id)
        web_auth.remove_all(connection, user_id)
        retention.mark_for_deletion(connection, user_id, now)
        announce(connection, Topic.PRICE_ALERTS, user_id)

    async def _finish_deletion(self, user_id: int) -> None:
        await asyncio.sleep(self._context.timings.eager_seconds)
        await self._db.write(self._erase, user_id)

    def _erase(self, connection: Connection, user_id: int) -> None:
        """Erase the user's data. An admin from the BOTSVC_ADMINS setting is then admitted afresh."""
        # A /connect that was in flight may have linked an account since the deletion began.
        for account in accounts.of_user(connection, user_id):
            announce(connection, Topic.ACCOUNTS, account.id)
        retention.erase_user(connection, user_id)
        if user_id in self._context.settings.admins:
            users.admit(connection, user_id, Admission.SETTING, self._context.clock())

    def _was_erased(self, connection: Connection, owner: WorkOwner) -> bool:
        age, now = timedelta(seconds=time.monotonic() - owner.began_at), self._context.clock()
        return users.erased_since(connection, owner.user_id, now - age, now)

    async def _clean_up(self) -> float:
        """Finish interrupted deletions and prune old rows. Return the seconds until the next run."""
        now, timings = self._context.clock(), self._context.timings
        if LEADER_ID not in self._context.shards.owned:
            return timings.sweep_seconds
        for user_id in await self._db.read(retention.marked_for_deletion, now):
            await self._db.write(self._erase, user_id)
        # In small transactions, so that no order waits behind them.
        while await self._db.write(retention.prune, now - ALERTS_KEPT, now - MESSAGES_KEPT):
            pass
        for hook_id in await self._db.read_long(retention.hooks_with_refused_over, REFUSED_KEPT):
            while await self._db.write(retention.prune_refused, hook_id, REFUSED_KEPT):
                pass
        return timings.tidy_seconds
