"""The outbox, as the chat's handlers see it."""

from collections.abc import Callable, Collection
from dataclasses import replace

from sqlalchemy import Connection

from botsvc.domain.events import Event, category_of
from botsvc.domain.preferences import NotificationMode, Preferences
from botsvc.services.base.context import ServiceContext
from botsvc.storage.db.after_commit import Topic, announce
from botsvc.storage.repositories import outbox, users
from botsvc.storage.repositories.outbox import Notification

__all__ = ["Notification", "Outbox"]

_NOTICES_AT_ONCE = 50


class Outbox:
    def __init__(self, context: ServiceContext) -> None:
        self._db = context.db
        self._clock = context.clock

    def subscribe(self, wake: Callable[[int], None]) -> None:
        self._db.listen(Topic.OUTBOX, wake)

    async def waiting_users(self) -> list[int]:
        return await self._db.read(outbox.waiting_users)

    async def due(self, user_id: int) -> tuple[list[Notification], float | None]:
        """What to tell now, and the seconds until a notice that is held back comes due."""
        now = self._clock()
        notices, next_at = await self._db.read(outbox.due, user_id, now, _NOTICES_AT_ONCE)
        preferences = await self._db.read(users.preferences, user_id) if notices else Preferences()
        volumes = {notice.id: preferences.volume(category_of(notice.event)) for notice in notices}
        if muted := [notice_id for notice_id, volume in volumes.items() if volume is NotificationMode.OFF]:
            await self.mark_delivered(muted)
            return await self.due(user_id)
        notices = [replace(notice, silent=volumes[notice.id] is NotificationMode.SILENT) for notice in notices]
        return notices, None if next_at is None else (next_at - now).total_seconds()

    async def mark_delivered(self, notice_ids: Collection[int]) -> None:
        await self._db.write(outbox.mark_delivered, notice_ids, self._clock())

    async def set_reachable(self, user_id: int, reachable: bool) -> None:
        """A user who has blocked the bot loses nothing: their notices wait."""

        def write(connection: Connection) -> None:
            users.change(connection, user_id, unreachable=not reachable)
            announce(connection, Topic.OUTBOX, user_id)

        await self._db.write(write)

    async def notify_admins(self, event: Event) -> None:
        def write(connection: Connection) -> None:
            for user in users.list_all(connection):
                if user.is_admin and not user.revoked:
                    outbox.add(connection, user.id, event, self._clock())

        await self._db.write(write)
