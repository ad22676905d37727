"""Records which Telegram updates were received and answered, and which question each user was last asked."""

from collections import defaultdict
from datetime import datetime, timedelta

from sqlalchemy import Connection

from botsvc.common.tasks import log_failure
from botsvc.domain.events import CommandsInterrupted
from botsvc.errors import DatabaseUnavailable
from botsvc.services.base.context import ServiceContext
from botsvc.storage.db.write_scope import writing_for
from botsvc.storage.repositories import conversations, outbox, users

_DIALOGUE_LIFETIME = timedelta(minutes=10)


class Conversations:
    """The chat handlers' stored state: updates in progress, and open dialogues."""

    def __init__(self, context: ServiceContext) -> None:
        self._db = context.db
        self._clock = context.clock
        self._shards = context.shards
        # Updates that were answered, but are not yet recorded as such in the database.
        self._answered: set[int] = set()

    async def begin_update(self, update_id: int, sender_id: int, command: str | None) -> bool:
        """Record an update, and return whether it is new.

        If the process crashes before `finish_update`, the sender is notified, provided that they are an admitted user.
        `command` is one of our own command names, never the sender's text.
        """
        now, epoch = self._clock(), self._shards.epoch or 0

        def write(connection: Connection) -> bool:
            is_new = conversations.record_update(connection, update_id, now)
            if is_new and (user := users.get(connection, sender_id)) and not user.revoked:
                conversations.add_unanswered(connection, update_id, sender_id, command, epoch, now)
            return is_new

        return await self._db.write(write)

    async def finish_update(self, update_id: int, sender_id: int) -> None:
        """Record that an update was answered. If the database is unavailable, the next call records it too."""
        self._answered.add(update_id)
        update_ids = set(self._answered)
        try:
            with writing_for(sender_id if len(update_ids) == 1 else None):
                await self._db.write(conversations.remove_unanswered, update_ids)
        except DatabaseUnavailable as error:
            log_failure("answer not recorded yet", error, update=update_id)
        else:
            self._answered -= update_ids

    async def start_dialogue(self, user_id: int, head: str, tail: str) -> None:
        """Remember that the user's next message completes a command, between `head` and `tail`."""
        await self._db.write(conversations.start_dialogue, user_id, head, tail, self._clock() + _DIALOGUE_LIFETIME)

    async def take_dialogue(self, user_id: int) -> tuple[str, str] | None:
        """End the user's dialogue and return its `head` and `tail`, or None if there is none or it has expired."""
        question = await self._db.read(conversations.dialogue, user_id, self._clock())
        if question is not None:
            await self._db.write(conversations.end_dialogue, user_id)
        return question


def notify_interrupted_updates(connection: Connection, now: datetime) -> None:
    """Notify users of the commands that a process left unanswered when it died.

    They cannot be run again: Telegram does not redeliver those updates, and we do not store their text, which may hold
    an API key.
    """
    by_user = defaultdict(list)
    for update in conversations.take_abandoned(connection):
        by_user[update.user_id].append(update)
    for user_id, updates in by_user.items():
        commands = tuple(dict.fromkeys(update.command for update in updates))
        outbox.add(connection, user_id, CommandsInterrupted(commands, updates[0].seen_at), now)
