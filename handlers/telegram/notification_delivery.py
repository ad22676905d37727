"""Delivers the notifications in each user's outbox to their chat.

Delivery is at least once: a crash may repeat a message, but never loses one. A notification whose content
Telegram refuses is sent in ever simpler forms, and at last skipped, so that it cannot block those behind it.
"""

import asyncio
import time
from collections import defaultdict, deque
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import replace
from enum import IntEnum, auto
from functools import partial
from itertools import takewhile

import structlog
from aiogram.exceptions import AiogramError, TelegramRetryAfter

from botsvc.common.tasks import Tasks, Wakeup, log_failure, run_forever
from botsvc.common.throttle import Priority
from botsvc.common.timings import Timings
from botsvc.domain.events import Urgency
from botsvc.errors import DatabaseUnavailable
from botsvc.services.base.shards import ShardManager, ShardSet
from botsvc.services.notifications.outbox import Notification, Outbox
from handlers.telegram.plain_text import is_chat_unreachable, is_content_refused
from handlers.telegram.screen import MAX_LENGTH, Node, Screen, text_length
from handlers.telegram.sender import MessageSender, describe_error
from handlers.telegram.views import notifications as views
from handlers.telegram.views.delays import render_notification

log = structlog.get_logger()

# Telegram allows a short burst, so that a fill need not wait behind its own "placed".
_BURST = 3
_FLUSH_SECONDS = 4
# An unreachable chat is retried after these numbers of sweeps, and then at every multiple of the last.
_RETRY_SWEEPS = (2, 4, 8, 16, 32, 64)


class _Form(IntEnum):
    """How a notification is sent. Each refusal moves it on to the next form."""

    MERGED = auto()
    ALONE = auto()
    PLAIN = auto()
    SHORT_NOTICE = auto()


class NotificationDelivery:
    """Sends the notifications of the users in this replica's shards, most urgent first.

    Each user with pending notifications has their own task, which keeps to Telegram's per-chat rate limit.
    """

    def __init__(self, outbox: Outbox, message_sender: MessageSender, shards: ShardManager, timings: Timings) -> None:
        self._shards = shards
        self._drain_tasks: dict[int, asyncio.Task[None]] = {}
        self._outbox = outbox
        self._message_sender = message_sender
        self._timings = timings
        self._tasks = Tasks()
        self._wakeups: dict[int, Wakeup] = {}
        self._woken: set[int] = set()
        self._sent_at: dict[int, deque[float]] = defaultdict(lambda: deque(maxlen=_BURST))
        self._sent_unmarked: dict[int, list[int]] = {}
        self._sweeps_waited: dict[int, int] = {}
        # By id, the undelivered notifications that were in a message which Telegram refused.
        self._forms: dict[int, _Form] = {}
        # By user, the notifications that were refused in every form, with no other message delivered since.
        self._set_aside: dict[int, set[int]] = {}
        # Those after which another message was delivered. They are tried once more, and skipped if refused.
        self._on_last_try: set[int] = set()
        self._stopping = False

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Deliver notifications while the block runs. On exit, allow a few seconds to send those that are due."""
        self._outbox.subscribe(self._wake)
        retry_tasks = Tasks()
        try:
            await self._shards.add_worker(self)
        except DatabaseUnavailable:
            # Stops are already being watched, and a service that ended here could not report the outage.
            retry_tasks.spawn(run_forever(partial(self.take_shards, self._shards.owned), Wakeup(), self._timings))
        retry_tasks.spawn(run_forever(self._retry_unreachable_chats, Wakeup(), self._timings))
        try:
            yield
        finally:
            await retry_tasks.stop()
            self._stopping = True
            for wakeup in self._wakeups.values():
                wakeup.set()
            await self._tasks.stop(_FLUSH_SECONDS)

    async def take_shards(self, shard_set: ShardSet) -> None:
        """Start delivery for every owned user who has pending notifications."""
        for user_id in await self._outbox.waiting_users():
            self._wake(user_id)

    async def release_shards(self, shard_set: ShardSet) -> None:
        """Stop delivery for the users in these shards.

        A message in flight gets a moment to be marked as delivered, so that the next owner does not repeat it.
        """
        leaving = {user_id: task for user_id, task in self._drain_tasks.items() if user_id in shard_set}
        for user_id in leaving:
            self._wakeups[user_id].set()
        if leaving:
            await asyncio.wait(leaving.values(), timeout=self._timings.chat_seconds)
        for task in leaving.values():
            task.cancel()

    async def _retry_unreachable_chats(self) -> float:
        """Retry, with backoff, the users whose notifications are stuck. Return the seconds until the next sweep.

        Telegram reports only once that a user has unblocked the bot, and a crash can lose that update.
        """
        waiting = [each for each in await self._outbox.waiting_users() if each in self._shards.owned]
        self._sweeps_waited = {
            each: self._sweeps_waited.get(each, 0) + 1 for each in waiting if each not in self._drain_tasks
        }
        for user_id, sweeps in list(self._sweeps_waited.items()):
            if sweeps in _RETRY_SWEEPS or sweeps % _RETRY_SWEEPS[-1] == 0:
                with self._shards.acting_for(user_id):
                    await self._outbox.set_reachable(user_id, True)
        return self._timings.sweep_seconds

    def _wake(self, user_id: int) -> None:
        """Wake an owned user's delivery task, or start one."""
        if not self._shards.delivers_to(user_id):
            return
        self._woken.add(user_id)
        if user_id in self._wakeups:
            self._wakeups[user_id].set()
        elif not self._stopping:
            self._wakeups[user_id] = Wakeup()
            with self._shards.acting_for(user_id):
                self._drain_tasks[user_id] = self._tasks.spawn(self._drain(user_id))

    async def _drain(self, user_id: int) -> None:
        """Deliver a user's notifications, retrying failures, until none can be sent or their shard is released."""
        failures = 0
        try:
            while self._shards.delivers_to(user_id):
                try:
                    if not await self._deliver_next(user_id):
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
            del self._wakeups[user_id], self._drain_tasks[user_id]

    async def _deliver_next(self, user_id: int) -> bool:
        """Send a user's next message, or wait for one to come due. Return whether there may be more.

        The outbox is read after each wait, so that the most urgent notification always goes next.
        """
        sent_at = self._sent_at[user_id]
        if len(sent_at) == _BURST:
            await asyncio.sleep(sent_at[0] + _BURST * self._timings.chat_seconds - time.monotonic())
        self._woken.discard(user_id)
        # Mark what was already sent before sending more, or every retry during a database outage would repeat it.
        if sent := self._sent_unmarked.get(user_id):
            await self._outbox.mark_delivered(sent)
            del self._sent_unmarked[user_id]
        notifications, seconds_to_next = await self._outbox.due(user_id)
        if not notifications:
            if seconds_to_next is None or self._stopping:
                return user_id in self._woken
            await self._wakeups[user_id].wait(seconds_to_next)
            return True

        notifications = [each for each in notifications if each.id not in self._set_aside.get(user_id, ())]
        if not notifications:
            # Telegram may be refusing every message for a while, so they are kept.
            del self._set_aside[user_id]
            if not self._stopping:
                await self._wakeups[user_id].wait(self._timings.retry_cap_seconds)
            return not self._stopping

        first = notifications[0]
        form = self._forms.get(first.id, _Form.MERGED)
        mergeable = list(takewhile(lambda each: each.id not in self._forms, notifications))
        screen, included = _merge(mergeable or [first])
        if form is _Form.SHORT_NOTICE:
            screen = views.refused_by_telegram(first.urgency)
        send = self._message_sender.send if form < _Form.PLAIN else self._message_sender.send_plain
        try:
            await send(user_id, screen, Priority.ORDER if first.urgency <= Urgency.URGENT else Priority.POLL)
        except Exception as error:
            if is_chat_unreachable(error):
                log.warning("user is unreachable; their messages will wait", user=user_id)
                await self._outbox.set_reachable(user_id, False)
                return True
            if not is_content_refused(error):
                raise
            details = {"notice": first.id, "kind": type(first.event).__name__, "reason": describe_error(error)}
            if form is not _Form.SHORT_NOTICE:
                log.warning("Telegram refused a notification; trying a simpler form", **details)
                simpler = _Form.ALONE if len(included) > 1 else _Form(max(form, _Form.ALONE) + 1)
                self._forms |= {notification.id: simpler for notification in included}
                return True
            if first.id not in self._on_last_try:
                log.warning("Telegram refused a notification in every form; it will be tried again", **details)
                del self._forms[first.id]
                self._set_aside.setdefault(user_id, set()).add(first.id)
                return True
            log.error("Telegram refused a notification in every form, so it is skipped", **details)
        else:
            self._on_last_try |= self._set_aside.pop(user_id, set())
        self._on_last_try -= {notification.id for notification in included}
        self._forms.pop(first.id, None)
        sent_at.append(time.monotonic())
        self._sweeps_waited.pop(user_id, None)
        self._sent_unmarked[user_id] = [notification.id for notification in included]
        await self._outbox.mark_delivered(self._sent_unmarked[user_id])
        del self._sent_unmarked[user_id]
        return True


def _merge(notifications: Sequence[Notification]) -> tuple[Screen, Sequence[Notification]]:
    """Merge as many leading notifications as fit in one message, and return the screen and those it covers.

    One with buttons goes alone, so that it is clear what they act on. Silent and audible ones are not mixed.
    """
    merged = _render(notifications[0])
    size = _length(merged.lines) if len(notifications) > 1 else 0
    for count, notification in enumerate(notifications[1:], start=1):
        screen = _render(notification)
        size += _length(["", *screen.lines])
        if merged.rows or screen.rows or merged.silent != screen.silent or size > MAX_LENGTH:
            return merged, notifications[:count]
        merged = replace(merged, lines=[*merged.lines, "", *screen.lines])
    return merged, notifications


def _length(lines: Sequence[Node]) -> int:
    """Return the length of the lines. Text that cannot be encoded counts as too long, so that it goes alone."""
    try:
        return text_length(lines)
    except UnicodeError:
        return MAX_LENGTH + 1


def _render(notification: Notification) -> Screen:
    try:
        screen = render_notification(notification)
    except Exception:
        # A notification that cannot be rendered must not block those behind it.
        log.exception("notice cannot be shown", notice=notification.id)
        screen = views.render_event(None, 1)
    return replace(screen, silent=notification.silent)
