"""Tells each user what is in their outbox. A crash may repeat a message; nothing drops one."""

import asyncio
import time
from collections import defaultdict, deque
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import replace

import structlog
from aiogram.exceptions import AiogramError, TelegramBadRequest, TelegramForbiddenError, TelegramRetryAfter

from botsvc.common.tasks import Tasks, Wakeup, log_failure, run_forever
from botsvc.common.throttle import Priority
from botsvc.common.timings import Timings
from botsvc.domain.events import Urgency
from botsvc.services.base.shards import ShardManager, ShardSet
from botsvc.services.notifications.outbox import Notification, Outbox
from handlers.telegram.screen import MAX_LENGTH, Screen, text_length
from handlers.telegram.sender import MessageSender, describe_error
from handlers.telegram.views import notifications as views

log = structlog.get_logger()

# Telegram allows a short burst, so that a fill need not wait behind its own "placed".
_BURST = 3
_FLUSH_SECONDS = 4
# A chat that is shut is tried in these rounds of looking, and then once in every last of them.
_TRIED_IN_ROUNDS = (2, 4, 8, 16, 32, 64)


class NotificationDelivery:
    def __init__(self, outbox: Outbox, message_sender: MessageSender, shards: ShardManager, timings: Timings) -> None:
        self._shards = shards
        self._draining: dict[int, asyncio.Task[None]] = {}
        self._outbox = outbox
        self._message_sender = message_sender
        self._timings = timings
        self._tasks = Tasks()
        self._bells: dict[int, Wakeup] = {}
        self._woken: set[int] = set()
        self._sent_at: dict[int, deque[float]] = defaultdict(lambda: deque(maxlen=_BURST))
        self._unmarked: dict[int, list[int]] = {}
        self._rounds_waited: dict[int, int] = {}
        self._stopping = False

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        self._outbox.subscribe(self._wake)
        await self._shards.add_worker(self)
        looking = Tasks()
        looking.spawn(run_forever(self._try_shut_chats, Wakeup(), self._timings))
        try:
            yield
        finally:
            await looking.stop()
            self._stopping = True
            for wakeup in self._bells.values():
                wakeup.set()
            await self._tasks.stop(_FLUSH_SECONDS)

    async def take_shards(self, shard_set: ShardSet) -> None:
        for user_id in await self._outbox.waiting_users():
            self._wake(user_id)

    async def release_shards(self, shard_set: ShardSet) -> None:
        """A message on its way gets a moment to be marked as told, so that the next owner does not repeat it."""
        leaving = {user_id: task for user_id, task in self._draining.items() if user_id in shard_set}
        for user_id in leaving:
            self._bells[user_id].set()
        if leaving:
            await asyncio.wait(leaving.values(), timeout=self._timings.chat_seconds)
        for task in leaving.values():
            task.cancel()

    async def _try_shut_chats(self) -> float:
        """Telegram says only once that a user has unblocked the bot, and a crash can swallow that."""
        waiting = [each for each in await self._outbox.waiting_users() if each in self._shards.owned]
        self._rounds_waited = {
            each: self._rounds_waited.get(each, 0) + 1 for each in waiting if each not in self._draining
        }
        for user_id, rounds in list(self._rounds_waited.items()):
            if rounds in _TRIED_IN_ROUNDS or rounds % _TRIED_IN_ROUNDS[-1] == 0:
                with self._shards.acting_for(user_id):
                    await self._outbox.set_reachable(user_id, True)
        return self._timings.sweep_seconds

    def _wake(self, user_id: int) -> None:
        if user_id not in self._shards.owned:
            return
        self._woken.add(user_id)
        if user_id in self._bells:
            self._bells[user_id].set()
        elif not self._stopping:
            self._bells[user_id] = Wakeup()
            with self._shards.acting_for(user_id):
                self._draining[user_id] = self._tasks.spawn(self._drain(user_id))

    async def _drain(self, user_id: int) -> None:
        failures = 0
        try:
            while user_id in self._shards.owned:
                try:
                    if not await self._step(user_id):
                        return
                    failures = 0
                except TelegramRetryAfter as error:
                    await asyncio.sleep(error.retry_after)
                except Exception as error:
                    failures += 1
                    if isinstance(error, AiogramError):
                        log.warning("message not delivered yet", user=user_id, reason=describe_error(error))
                    else:
                        log_failure("message not delivered yet", error, user=user_id)
                    await asyncio.sleep(self._timings.backoff(failures))
        finally:
            del self._bells[user_id], self._draining[user_id]

    async def _step(self, user_id: int) -> bool:
        """Whether there may be more. The outbox is read after each wait, so that the most urgent always goes next."""
        sent_at = self._sent_at[user_id]
        if len(sent_at) == _BURST:
            await asyncio.sleep(sent_at[0] + _BURST * self._timings.chat_seconds - time.monotonic())
        self._woken.discard(user_id)
        # What was sent is marked before anything else is, or each try while the database is away would repeat it.
        if sent := self._unmarked.get(user_id):
            await self._outbox.mark_delivered(sent)
            del self._unmarked[user_id]
        notices, seconds_to_next = await self._outbox.due(user_id)
        if not notices:
            if seconds_to_next is None or self._stopping:
                return user_id in self._woken
            await self._bells[user_id].wait(seconds_to_next)
            return True

        screen, told = _merge(notices)
        try:
            await self._message_sender.send(
                user_id, screen, Priority.ORDER if told[0].urgency <= Urgency.URGENT else Priority.POLL
            )
        except (TelegramForbiddenError, TelegramBadRequest) as error:
            if isinstance(error, TelegramBadRequest) and "chat not found" not in error.message:
                raise
            log.warning("user is unreachable; their messages will wait", user=user_id)
            await self._outbox.set_reachable(user_id, False)
            return True
        sent_at.append(time.monotonic())
        self._rounds_waited.pop(user_id, None)
        self._unmarked[user_id] = [notice.id for notice in told]
        await self._outbox.mark_delivered(self._unmarked[user_id])
        del self._unmarked[user_id]
        return True


def _merge(notices: Sequence[Notification]) -> tuple[Screen, Sequence[Notification]]:
    """As many as fit in one message. One with buttons goes alone, so that it is clear what they act on."""
    merged = _render(notices[0])
    size = text_length(merged.lines) if len(notices) > 1 else 0
    for count, notice in enumerate(notices[1:], start=1):
        screen = _render(notice)
        size += text_length(["", *screen.lines])
        if merged.rows or screen.rows or merged.silent != screen.silent or size > MAX_LENGTH:
            return merged, notices[:count]
        merged = replace(merged, lines=[*merged.lines, "", *screen.lines])
    return merged, notices


def _render(notice: Notification) -> Screen:
    try:
        screen = views.render_event(notice.event, notice.times)
    except Exception:
        # One that cannot be shown must not hold up those behind it.
        log.exception("notice cannot be shown", notice=notice.id)
        screen = views.render_event(None, 1)
    return replace(screen, silent=notice.silent)
