"""Receives Telegram updates, by long polling or by webhook, and feeds them to the dispatcher."""

import asyncio
import hashlib
import hmac
import math
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from functools import partial
from itertools import count
from typing import Any, TypeVar

import structlog
from aiogram import Bot, Dispatcher
from aiogram.exceptions import AiogramError, TelegramConflictError, TelegramRetryAfter
from aiogram.methods import TelegramMethod
from aiogram.types import BotCommand, Update
from pydantic import ValidationError

from botsvc.common.tasks import Tasks, log_failure
from botsvc.domain.events import BotTokenConflict
from botsvc.errors import DatabaseUnavailable
from botsvc.runtime import Runtime
from botsvc.services.base.shards import LEADER_ID, ShardSet
from handlers.addresses import Addresses
from handlers.telegram.sender import describe_error
from handlers.telegram.views.welcome import MENU

log = structlog.get_logger()

T = TypeVar("T")

_UPDATE_TYPES = ["message", "edited_message", "callback_query", "my_chat_member"]
_POLL_SECONDS = 25
# The longest that we delay acknowledging an update. Until then Telegram holds back the next, which may be /pause.
MAX_ACK_DELAY_SECONDS = 2
_HANDLER_GRACE_SECONDS = 3
_CONFLICT_NOTIFY_INTERVAL_SECONDS = 3600
_CONFLICT_WINDOW_SECONDS = 90


class _GetRawUpdates(TelegramMethod[list[dict[str, Any]]]):
    """A getUpdates call that leaves updates unparsed, so that one aiogram cannot read does not block the rest."""

    __returning__ = list[dict[str, Any]]
    __api_method__ = "getUpdates"

    offset: int | None
    timeout: int = _POLL_SECONDS
    allowed_updates: list[str] = _UPDATE_TYPES


class UpdateReceiver:
    """Receives updates and handles each in its own task.

    Only the leader replica polls or registers the webhook. Any replica can accept an update from the webhook.
    """

    def __init__(self, bot: Bot, dispatcher: Dispatcher, runtime: Runtime, addresses: Addresses) -> None:
        self._bot = bot
        self._dispatcher = dispatcher
        self._runtime = runtime
        self._addresses = addresses
        self._handler_tasks, self._leader_tasks = Tasks(), Tasks()
        self._conflict_at = self._conflict_notified_at = -math.inf
        self._block_updates_lock = asyncio.Lock()
        # Derived from the token, so that it is the same after a restart and need not be stored.
        self.webhook_secret = hmac.new(bot.token.encode(), b"botsvc webhook", hashlib.sha256).hexdigest()

    @asynccontextmanager
    async def running(self, claim_token: str | None) -> AsyncIterator[None]:
        """Receive updates while the block runs. On exit, give running handlers a few seconds to finish.

        Entering does not wait for Telegram, because alerts must trade while Telegram is down.
        """
        tasks = Tasks()
        tasks.spawn(self._set_up_bot(claim_token))
        await self._runtime.context.shards.add_worker(self)
        try:
            yield
        finally:
            await self._runtime.context.shards.begin_shutdown()
            await tasks.stop()
            await self._leader_tasks.stop()
            await self._handler_tasks.stop(_HANDLER_GRACE_SECONDS)

    async def take_shards(self, shard_set: ShardSet) -> None:
        if LEADER_ID in shard_set:
            self._leader_tasks.spawn(self._subscribe())

    async def release_shards(self, shard_set: ShardSet) -> None:
        if LEADER_ID in shard_set:
            await self._leader_tasks.stop()

    def accept(self, raw: object, stored: asyncio.Event | None = None) -> asyncio.Task[None]:
        """Start handling a raw update, and return the task.

        `stored` is set once a crash can no longer lose the update unnoticed, or when handling ends.
        """
        event = stored or asyncio.Event()
        task = self._handler_tasks.spawn(self._handle(raw, event))
        task.add_done_callback(lambda _: event.set())
        return task

    async def _accept_polled(self, updates: list[dict[str, Any]]) -> None:
        """Start handling polled updates, and wait up to MAX_ACK_DELAY_SECONDS for them to be recorded.

        The next poll acknowledges them, after which Telegram does not send them again.
        """
        stored = [asyncio.Event() for _ in updates]
        for update, event in zip(updates, stored, strict=True):
            self.accept(update, event)
        with suppress(TimeoutError):
            async with asyncio.timeout(MAX_ACK_DELAY_SECONDS):
                for event in stored:
                    await event.wait()

    async def _handle(self, raw: object, stored: asyncio.Event) -> None:
        try:
            update = Update.model_validate(raw, context={"bot": self._bot})
        except ValidationError:
            # Not logged in full: the error quotes the update.
            log.warning("skipped an update that could not be read")
            return
        if update.my_chat_member:
            await self._handle_block_or_unblock(update)
        else:
            await self._dispatcher.feed_update(self._bot, update, stored=stored)

    async def _handle_block_or_unblock(self, update: Update) -> None:
        """Handle a user's blocking or unblocking of the bot, in order, retrying until the database is available.

        Unlike a command, this update cannot be sent again on request.
        """
        async with self._block_updates_lock:
            for failures in count(1):
                try:
                    await self._dispatcher.feed_update(self._bot, update)
                    return
                except DatabaseUnavailable as error:
                    log_failure("update not stored yet", error, update=update.update_id)
                    await asyncio.sleep(self._runtime.context.timings.soon(failures))

    async def _set_up_bot(self, claim_token: str | None) -> None:
        """Log the bot's name and any link to become the first admin, and publish the command menu."""
        me = await self._call_until_success(self._bot.me)
        log.info("connected to Telegram", bot=f"@{me.username}")
        if claim_token:
            log.warning(
                f"No admin yet. Open this link, once, to become it: https://t.me/{me.username}?start={claim_token}"
            )
        menu = [BotCommand(command=command, description=description) for command, description in MENU.items()]
        await self._call_until_success(lambda: self._bot.set_my_commands(menu))

    async def _subscribe(self) -> None:
        """Register the webhook or, in polling mode, remove it and poll until cancelled."""
        if self._runtime.context.settings.telegram_mode == "webhook":
            url, secret = self._addresses.telegram, self.webhook_secret
            await self._call_until_success(
                lambda: self._bot.set_webhook(url, secret_token=secret, allowed_updates=_UPDATE_TYPES)
            )
            return
        await self._call_until_success(self._bot.delete_webhook)
        offset: int | None = None
        while True:
            # A replica that resumes after a freeze must not poll: it would cut off the replica that took over.
            while not self._runtime.context.shards.holds_lease:  # noqa: ASYNC110
                await asyncio.sleep(self._runtime.context.timings.retry_seconds)
            poll = partial(self._bot, _GetRawUpdates(offset=offset), request_timeout=_POLL_SECONDS + 10)
            updates = await self._call_until_success(poll)
            await self._accept_polled(updates)
            # An offset is not kept once it has been sent: after a quiet week, ids start again at random.
            offset = updates[-1]["update_id"] + 1 if updates else None

    async def _call_until_success(self, call: Callable[[], Awaitable[T]]) -> T:
        """Retry a Telegram call until it succeeds, and return its result."""
        timings, failures = self._runtime.context.timings, 0
        while True:
            try:
                return await call()
            except TelegramRetryAfter as error:
                await asyncio.sleep(error.retry_after)
            except TelegramConflictError:
                # A single conflict may be the last poll of a replica that was frozen. Another program would cause a
                # second one soon.
                previous_at, self._conflict_at = self._conflict_at, time.monotonic()
                if self._conflict_at - previous_at > _CONFLICT_WINDOW_SECONDS:
                    await asyncio.sleep(timings.retry_seconds)
                    continue
                self._report_conflict()
                await asyncio.sleep(timings.retry_cap_seconds)
            except AiogramError as error:
                failures += 1
                log.warning("Telegram failed; trying again", reason=describe_error(error))
                await asyncio.sleep(timings.backoff(failures))

    def _report_conflict(self) -> None:
        """Log that another program takes this bot's updates, and notify the admins at most once an hour."""
        # After a freeze, the conflict is with the replica that took over.
        if not self._runtime.context.shards.holds_lease:
            return
        log.error("Another program is taking this bot's updates. Stop it, or give each its own BOTSVC_TELEGRAM_TOKEN.")
        if time.monotonic() - self._conflict_notified_at >= _CONFLICT_NOTIFY_INTERVAL_SECONDS:
            self._conflict_notified_at = time.monotonic()
            self._handler_tasks.spawn(self._runtime.outbox.notify_admins(BotTokenConflict()))
