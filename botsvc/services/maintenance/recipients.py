"""Remembers who must be told when the database fails, since it may not be readable then."""

import asyncio

from sqlalchemy import Connection

from botsvc.common.tasks import Wakeup, run_forever
from botsvc.errors import DatabaseUnavailable
from botsvc.services.base.context import ServiceContext
from botsvc.services.base.shards import ShardSet
from botsvc.storage.db.after_commit import Topic
from botsvc.storage.repositories import at_risk


class Recipients:
    """The admins, and the users with something at risk, as last read.

    Each replica has only the users of the shards that it owns, or owned when it lost its lease, so that a user is not
    told by all of them.
    """

    def __init__(self, context: ServiceContext) -> None:
        self._context = context
        self._admins = set(context.settings.admins)
        self._users_by_account: dict[int, int] = {}
        self._shards = ShardSet()
        self._wakeup = Wakeup()

    @property
    def admins(self) -> set[int]:
        return {user_id for user_id in self._admins if user_id in self._shards}

    @property
    def at_risk(self) -> set[int]:
        return {user_id for user_id in self._users_by_account.values() if user_id in self._shards}

    async def run(self) -> None:
        """Keep the lists up to date until cancelled."""
        for topic in (Topic.GUARD, Topic.EXITS):
            self._context.db.listen(topic, self._account_changed)
        await run_forever(self._refresh, self._wakeup, self._context.timings)

    async def take_shards(self, shard_set: ShardSet) -> None:
        self._shards = self._context.shards.owned

    async def release_shards(self, shard_set: ShardSet) -> None:
        if self._context.shards.epoch is not None:
            self._shards = self._context.shards.owned

    def _account_changed(self, account_id: int) -> None:
        if account_id not in self._users_by_account:
            self._wakeup.set()

    async def _refresh(self) -> float:
        """Read the lists, or keep the old ones if the database is away. Return the seconds until the next read."""
        timings = self._context.timings
        try:
            self._admins, self._users_by_account = await self._context.db.read_long(_read)
        except DatabaseUnavailable:
            return timings.health_seconds
        # Accounts can change many times a second.
        await asyncio.sleep(timings.eager_seconds)
        return timings.health_seconds


def _read(connection: Connection) -> tuple[set[int], dict[int, int]]:
    return at_risk.admins(connection), at_risk.users_by_account(connection)
