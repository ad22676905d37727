"""The outbox and the state of conversations, as the chat's handlers see them."""

from collections.abc import Callable, Collection
from dataclasses import replace
from datetime import timedelta

from sqlalchemy import Connection

from botsvc.domain.events import Event, subject_of
from botsvc.domain.preferences import Preferences, Volume
from botsvc.services.core import Core
from botsvc.storage import conversations, outbox, users
from botsvc.storage.outbox import Notice
from botsvc.storage.topics import Topic, announce

__all__ = ["Conversations", "Mailbox", "Notice"]

_NOTICES_AT_ONCE = 50
_DIALOGUE_LIFE = timedelta(minutes=10)


class Mailbox:
    def __init__(self, core: Core) -> None:
        self._db = core.db
        self._clock = core.clock

    def follow(self, wake: Callable[[int], None]) -> None:
        self._db.listen(Topic.OUTBOX, wake)

    async def waiting_users(self) -> list[int]:
        return await self._db.read(outbox.waiting_users)

    async def due(self, user_id: int) -> tuple[list[Notice], float | None]:
        """What to tell now, and the seconds until a notice that is held back comes due."""
        now = self._clock()
        notices, next_at = await self._db.read(outbox.due, user_id, now, _NOTICES_AT_ONCE)
        preferences = await self._db.read(users.preferences, user_id) if notices else Preferences()
        volumes = {notice.id: preferences.volume(subject_of(notice.event)) for notice in notices}
        if muted := [notice_id for notice_id, volume in volumes.items() if volume is Volume.OFF]:
            await self.delivered(muted)
            return await self.due(user_id)
        notices = [replace(notice, silent=volumes[notice.id] is Volume.SILENT) for notice in notices]
        return notices, None if next_at is None else (next_at - now).total_seconds()

    async def delivered(self, notice_ids: Collection[int]) -> None:
        await self._db.write(outbox.mark_delivered, notice_ids, self._clock())

    async def set_reachable(self, user_id: int, reachable: bool) -> None:
        """A user who has blocked the bot loses nothing: their notices wait."""

        def write(connection: Connection) -> None:
            users.change(connection, user_id, unreachable=not reachable)
            announce(connection, Topic.OUTBOX, user_id)

        await self._db.write(write)

    async def tell_admins(self, event: Event) -> None:
        def write(connection: Connection) -> None:
            for user in users.everyone(connection):
                if user.is_admin and not user.revoked:
                    outbox.add(connection, user.id, event, self._clock())

        await self._db.write(write)


class Conversations:
    def __init__(self, core: Core) -> None:
        self._db = core.db
        self._clock = core.clock

    async def first_sight(self, update_id: int) -> bool:
        return await self._db.write(conversations.first_sight, update_id, self._clock())

    async def await_answer(self, user_id: int, head: str, tail: str) -> None:
        await self._db.write(conversations.start_dialogue, user_id, head, tail, self._clock() + _DIALOGUE_LIFE)

    async def take(self, user_id: int) -> tuple[str, str] | None:
        """The two parts of the command that the user's next message belongs between. It ends the dialogue."""
        question = await self._db.read(conversations.dialogue, user_id, self._clock())
        if question is not None:
            await self._db.write(conversations.end_dialogue, user_id)
        return question
