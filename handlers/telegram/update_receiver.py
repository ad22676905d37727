"""How updates get in: by long polling, or by Telegram's webhook."""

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

_KINDS = ["message", "edited_message", "callback_query", "my_chat_member"]
_POLL_SECONDS = 25
# The longest that Telegram is left waiting to hear that we have an update. It holds back the next, which may be /pause.
HOLDING_SECONDS = 2
_HANDLER_GRACE_SECONDS = 3
_CONFLICT_TOLD_EVERY_SECONDS = 3600
_RIVAL_RETURNS_SECONDS = 90


class _GetRawUpdates(TelegramMethod[list[dict[str, Any]]]):
    """Unparsed, so that one update that aiogram cannot read does not jam all that follow."""

    __returning__ = list[dict[str, Any]]
    __api_method__ = "getUpdates"

    offset: int | None
    timeout: int = _POLL_SECONDS
    allowed_updates: list[str] = _KINDS


class UpdateReceiver:
    def __init__(self, bot: Bot, dispatcher: Dispatcher, runtime: Runtime, addresses: Addresses) -> None:
        self._bot = bot
        self._dispatcher = dispatcher
        self._runtime = runtime
        self._addresses = addresses
        self._handling, self._leading = Tasks(), Tasks()
        self._conflict_at = self._conflict_told_at = -math.inf
        self._blocks_in_turn = asyncio.Lock()
        # Derived, so that it is the same after a restart and needs no storing.
        self.webhook_secret = hmac.new(bot.token.encode(), b"botsvc webhook", hashlib.sha256).hexdigest()

    @asynccontextmanager
    async def running(self, claim_token: str | None) -> AsyncIterator[None]:
        """It does not wait for Telegram: alerts must trade while Telegram is down."""
        tasks = Tasks()
        tasks.spawn(self._introduce(claim_token))
        await self._runtime.context.shards.add_worker(self)
        try:
            yield
        finally:
            await self._runtime.context.shards.begin_shutdown()
            await tasks.stop()
            await self._leading.stop()
            await self._handling.stop(_HANDLER_GRACE_SECONDS)

    async def take_shards(self, shard_set: ShardSet) -> None:
        if LEADER_ID in shard_set:
            self._leading.spawn(self._subscribe())

    async def release_shards(self, shard_set: ShardSet) -> None:
        if LEADER_ID in shard_set:
            await self._leading.stop()

    def accept(self, raw: object, stored: asyncio.Event | None = None) -> asyncio.Task[None]:
        """`stored` is set once a crash can no longer lose the update in silence."""
        event = stored or asyncio.Event()
        handling = self._handling.spawn(self._handle(raw, event))
        handling.add_done_callback(lambda _: event.set())
        return handling

    async def _accept_polled(self, updates: list[dict[str, Any]]) -> None:
        """The next poll tells Telegram to forget them."""
        stored = [asyncio.Event() for _ in updates]
        for update, event in zip(updates, stored, strict=True):
            self.accept(update, event)
        with suppress(TimeoutError):
            async with asyncio.timeout(HOLDING_SECONDS):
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
        """Nobody can be asked to send it again, so it waits for the database."""
        async with self._blocks_in_turn:
            for failures in count(1):
                try:
                    await self._dispatcher.feed_update(self._bot, update)
                    return
                except DatabaseUnavailable as error:
                    log_failure("update not stored yet", error, update=update.update_id)
                    await asyncio.sleep(self._runtime.context.timings.soon(failures))

    async def _introduce(self, claim_token: str | None) -> None:
        me = await self._until_answered(self._bot.me)
        log.info("connected to Telegram", bot=f"@{me.username}")
        if claim_token:
            log.warning(
                f"No admin yet. Open this link, once, to become it: https://t.me/{me.username}?start={claim_token}"
            )
        menu = [BotCommand(command=command, description=description) for command, description in MENU.items()]
        await self._until_answered(lambda: self._bot.set_my_commands(menu))

    async def _subscribe(self) -> None:
        if self._runtime.context.settings.telegram_mode == "webhook":
            url, secret = self._addresses.telegram, self.webhook_secret
            await self._until_answered(lambda: self._bot.set_webhook(url, secret_token=secret, allowed_updates=_KINDS))
            return
        await self._until_answered(self._bot.delete_webhook)
        offset: int | None = None
        while True:
            # Woken from a freeze, it would cut off the poll of the replica that took over.
            while not self._runtime.context.shards.is_sure:  # noqa: ASYNC110
                await asyncio.sleep(self._runtime.context.timings.retry_seconds)
            poll = partial(self._bot, _GetRawUpdates(offset=offset), request_timeout=_POLL_SECONDS + 10)
            updates = await self._until_answered(poll)
            await self._accept_polled(updates)
            # An offset is not kept once it has been sent: after a quiet week, ids start again at random.
            offset = updates[-1]["update_id"] + 1 if updates else None

    async def _until_answered(self, call: Callable[[], Awaitable[T]]) -> T:
        timings, failures = self._runtime.context.timings, 0
        while True:
            try:
                return await call()
            except TelegramRetryAfter as error:
                await asyncio.sleep(error.retry_after)
            except TelegramConflictError:
                # One alone may be the last poll of a replica that was frozen. A rival comes back.
                before, self._conflict_at = self._conflict_at, time.monotonic()
                if self._conflict_at - before > _RIVAL_RETURNS_SECONDS:
                    await asyncio.sleep(timings.retry_seconds)
                    continue
                self._tell_of_conflict()
                await asyncio.sleep(timings.retry_cap_seconds)
            except AiogramError as error:
                failures += 1
                log.warning("Telegram failed; trying again", reason=describe_error(error))
                await asyncio.sleep(timings.backoff(failures))

    def _tell_of_conflict(self) -> None:
        # After a freeze, the other is the replica that took over.
        if not self._runtime.context.shards.is_sure:
            return
        log.error("Another program is taking this bot's updates. Stop it, or give each its own BOTSVC_TELEGRAM_TOKEN.")
        if time.monotonic() - self._conflict_told_at >= _CONFLICT_TOLD_EVERY_SECONDS:
            self._conflict_told_at = time.monotonic()
            self._handling.spawn(self._runtime.outbox.notify_admins(BotTokenConflict()))
