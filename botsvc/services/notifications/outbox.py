"""Gives the chat handlers access to queued notifications."""

from collections.abc import Callable, Collection
from dataclasses import replace

from sqlalchemy import Connection

from botsvc.domain.events import Event, RiskWarning, category_of
from botsvc.domain.preferences import NotificationMode, Preferences
from botsvc.services.base.context import ServiceContext
from botsvc.services.notifications.delays import warning_end, with_delay
from botsvc.storage.db.after_commit import Topic, announce
from botsvc.storage.repositories import outbox, users
from botsvc.storage.repositories.outbox import Notification, WarningEnd

__all__ = ["Notification", "Outbox", "WarningEnd"]

_BATCH_SIZE = 50


class Outbox:
    """The queue of notifications that are waiting to be sent to users."""

    def __init__(self, context: ServiceContext) -> None:
        self._db = context.db
        self._clock = context.clock

    def subscribe(self, wake: Callable[[int], None]) -> None:
        """Have `wake` called with a user's id whenever that user may have something new to be sent."""
        self._db.listen(Topic.OUTBOX, wake)

    async def waiting_users(self) -> list[int]:
        return await self._db.read(outbox.waiting_users)

    async def due(self, user_id: int) -> tuple[list[Notification], float | None]:
        """Return the notifications to send now, and the seconds until the next deferred one is due, if any.

        The user's preferences apply: muted notifications are marked as delivered and left out, and silent ones are
        flagged. So are those that are late, and liquidation warnings that no longer hold.
        """
        now = self._clock()
        notifications, next_at = await self._db.read(outbox.due, user_id, now, _BATCH_SIZE)
        preferences = await self._db.read(users.preferences, user_id) if notifications else Preferences()
        modes = {each.id: preferences.notification_mode(category_of(each.event)) for each in notifications}
        if muted := [notification_id for notification_id, mode in modes.items() if mode is NotificationMode.OFF]:
            await self.mark_delivered(muted)
            return await self.due(user_id)
        notifications = [replace(each, silent=modes[each.id] is NotificationMode.SILENT) for each in notifications]
        notifications = [await self._with_warning_end(user_id, with_delay(n, preferences, now)) for n in notifications]
        return notifications, None if next_at is None else (next_at - now).total_seconds()

    async def mark_delivered(self, notification_ids: Collection[int]) -> None:
        await self._db.write(outbox.mark_delivered, notification_ids, self._clock())

    async def set_reachable(self, user_id: int, reachable: bool) -> None:
        """Record whether the user can be messaged. While they block the bot, their notifications are kept."""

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

    async def _with_warning_end(self, user_id: int, notification: Notification) -> Notification:
        if not isinstance(notification.event, RiskWarning):
            return notification
        return replace(notification, warning_end=await self._db.read(warning_end, user_id, notification.event))
