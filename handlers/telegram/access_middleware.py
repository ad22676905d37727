"""The one middleware that every message and button passes. No handler runs for anyone it does not let in."""

import asyncio
import re
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager, nullcontext, suppress
from datetime import timedelta
from typing import Any
from weakref import WeakValueDictionary

from aiogram import BaseMiddleware
from aiogram.enums import ChatMemberStatus, ChatType
from aiogram.types import CallbackQuery, ChatMemberUpdated, Message, TelegramObject, Update
from aiogram.types import User as Sender

from botsvc.common.rate_counter import RateCounter
from botsvc.common.tasks import log_failure
from botsvc.common.text import clean_text
from botsvc.domain.accounts import User
from botsvc.domain.errors import Refusal
from botsvc.errors import DatabaseUnavailable
from botsvc.exchanges.errors import ExchangeError
from botsvc.runtime import Runtime
from handlers.telegram.buttons import CommandTap, ConfirmTap
from handlers.telegram.command_line import CommandLine
from handlers.telegram.key_filter import may_hold_a_key
from handlers.telegram.screen import Screen
from handlers.telegram.sender import MessageSender
from handlers.telegram.views import refusals
from handlers.telegram.views.welcome import COMMANDS, MENU

Question = tuple[str, str]
Dispatch = Callable[[User, CommandLine | None, Question | None], Awaitable[Screen]]

_MAX_AGE = timedelta(seconds=60)
_SAFE_WHEN_LATE = frozenset({"start", "help", "status", "pause", "panic"})
# Brakes and rescues have queues of their own, so that they never wait behind a command that waits for an exchange.
_QUEUES = {"pause": "brake", "resume": "brake", "panic": "brake", "cancel": "cancel", "close": "exit", "margin": "exit"}
_STRANGER_REPLIES_A_MINUTE = 5
UPDATES_A_MINUTE = 200
_HOOK_TEST = re.compile(r"/hook [\w-]{1,20} test\b", re.IGNORECASE)
_WAY_OUT = re.compile(r"(?:cancel|stop|no|back|quit|exit|never ?mind)[.!]?", re.IGNORECASE)
# A side can be an answer: a hook's name, or the ways that it trades.
_NEVER_AN_ANSWER = MENU.keys() - {"buy", "sell", "long", "short"}


class AccessMiddleware(BaseMiddleware):
    def __init__(self, runtime: Runtime, message_sender: MessageSender) -> None:
        self._runtime = runtime
        self._message_sender = message_sender
        self._exchanges = runtime.account_service.exchanges
        self._queues: WeakValueDictionary[tuple[int, str], asyncio.Lock] = WeakValueDictionary()
        self._stranger_replies = RateCounter(_STRANGER_REPLIES_A_MINUTE)
        self._updates, self._floods_told = RateCounter(UPDATES_A_MINUTE), RateCounter(1)

    async def __call__(
        self, handler: Callable[[TelegramObject, dict[str, Any]], Awaitable[Any]], update: Any, data: dict[str, Any]
    ) -> None:
        async def dispatch(user: User, line: CommandLine | None, question: Question | None) -> Screen:
            try:
                screen: Screen = await handler(update, data | {"user": user, "line": line})
            except (Refusal, ExchangeError) as error:
                # After an answer that would not do, the question still stands.
                screen = refusals.refused(error, line)
                screen = refusals.asking_again(screen, question) if question and not screen.awaits else screen
            if screen.awaits:
                await self._runtime.conversations.start_dialogue(user.id, *screen.awaits)
            return screen

        if (message := update.message or update.edited_message) and message.from_user:
            await self._on_message(update, message, message.from_user, dispatch, data["stored"])
        elif update.callback_query:
            await self._on_tap(update, update.callback_query, dispatch, data["stored"])
        elif update.my_chat_member:
            await self._on_block_or_unblock(update.my_chat_member)

    async def _on_message(
        self, update: Update, message: Message, sender: Sender, dispatch: Dispatch, stored: asyncio.Event
    ) -> None:
        line = CommandLine.parse(message.text or message.caption or "")
        is_private = message.chat.type == ChatType.PRIVATE
        if not is_private and not line.has_slash:
            return
        # Before anything that could wait or fail, and whoever sent it.
        deleting = self._delete(message) if may_hold_a_key(line, self._exchanges) else None

        async def answer() -> Screen:
            nonlocal deleting
            if not is_private:
                return self._to_stranger(message.chat.id, refusals.PRIVATE_ONLY)
            user = await self._admit(sender, line)
            if user is None:
                return self._to_stranger(sender.id, refusals.unknown_user(sender.id, line))
            question = await self._question_answered(user, line)
            if question and _WAY_OUT.fullmatch(clean_text(message.text or "")):
                return refusals.QUESTION_DROPPED
            meant = CommandLine.parse(f"{question[0]} {message.text or ''} {question[1]}") if question else line
            if question and meant.command == "connect":
                deleting = deleting or self._delete(message)
            age = self._runtime.context.clock() - message.date
            # Other bots' alerts carry their secrets, and a test stores nothing.
            if deleting and meant.command != "connect" and not _HOOK_TEST.match(str(meant)):
                return refusals.STRAY_KEY
            if update.edited_message:
                return refusals.EDITED
            if age > _MAX_AGE and meant.command not in _SAFE_WHEN_LATE:
                return refusals.late(meant, age)
            return await dispatch(user, meant, question)

        if not deleting and await self._is_flooding(sender.id, line):
            return
        command = "connect" if deleting else line.command
        async with self._in_hand(update, sender.id, command, stored) as is_new, self._queue(sender.id, line):
            screen = await self._once(update, is_new, answer)
            if deleting and screen.lines:
                screen = refusals.after_deleting(screen, await deleting)
            await self._message_sender.reply(message.chat.id, screen)
        if deleting:
            await deleting

    async def _on_tap(self, update: Update, tap: CallbackQuery, dispatch: Dispatch, stored: asyncio.Event) -> None:
        run: CommandTap | None = None
        with suppress(TypeError, ValueError):
            run = CommandTap.unpack(tap.data or "")
        line = CommandLine.parse(run.line) if run else None

        async def answer() -> Screen:
            in_own_chat = tap.message is not None and tap.message.chat.id == tap.from_user.id
            user = await self._admit(tap.from_user, None) if in_own_chat else None
            if user is None:
                return refusals.NO_ACCESS
            await self._runtime.conversations.take_dialogue(user.id)
            return await dispatch(user, line, None)

        if await self._is_flooding(tap.from_user.id, line):
            return
        # A ticket is good once and for a minute, so it needs no queue and cannot afford one.
        is_ticket = (tap.data or "").startswith(ConfirmTap.__prefix__)
        queue = nullcontext() if is_ticket else self._queue(tap.from_user.id, line)
        async with self._in_hand(update, tap.from_user.id, line.command if line else "", stored) as is_new, queue:
            screen = await self._once(update, is_new, answer)
            in_place = tap.message and (screen.replaces or (run and run.in_place))
            replacing = tap.message.message_id if tap.message and in_place else None
            await asyncio.gather(
                self._message_sender.acknowledge(tap, screen.toast),
                self._message_sender.reply(tap.from_user.id, screen, replacing),
            )

    async def _on_block_or_unblock(self, change: ChatMemberUpdated) -> None:
        if change.chat.type == ChatType.PRIVATE:
            reachable = change.new_chat_member.status != ChatMemberStatus.KICKED
            await self._runtime.outbox.set_reachable(change.chat.id, reachable)

    @asynccontextmanager
    async def _in_hand(
        self, update: Update, sender_id: int, command: str, stored: asyncio.Event
    ) -> AsyncIterator[Awaitable[bool]]:
        """Its sender is told if the service goes down inside this. It yields whether the update is new.

        The storing is not awaited here, so that updates join their queue in the order that they came.
        """
        conversations = self._runtime.conversations
        known = command if command in COMMANDS else None
        is_new = asyncio.create_task(conversations.begin_update(update.update_id, sender_id, known))
        is_new.add_done_callback(lambda _: stored.set())

        async def finish() -> None:
            is_copy = is_new.done() and not is_new.cancelled() and not is_new.exception() and not is_new.result()
            if not is_copy:
                await conversations.finish_update(update.update_id, sender_id)

        try:
            yield is_new
        except asyncio.CancelledError:
            await self._message_sender.reply(sender_id, refusals.SHUTTING_DOWN)
            await finish()
            raise
        await finish()

    async def _once(self, update: Update, is_new: Awaitable[bool], answer: Callable[[], Awaitable[Screen]]) -> Screen:
        """Telegram can deliver an update twice; the second time it is not answered."""
        try:
            return await answer() if await is_new else Screen()
        except Exception as error:
            log_failure("update failed", error, update=update.update_id)
            return refusals.NO_DATABASE if isinstance(error, DatabaseUnavailable) else refusals.INTERNAL_ERROR

    async def _admit(self, sender: Sender, line: CommandLine | None) -> User | None:
        access, name = self._runtime.access_service, clean_text(sender.full_name)
        if line and line.command == "start" and line.arguments:
            await access.redeem(line.arguments, sender.id, name)
        user = await access.identify(sender.id, name)
        if user and user.unreachable:
            await self._runtime.outbox.set_reachable(user.id, True)
        return user

    async def _question_answered(self, user: User, line: CommandLine) -> Question | None:
        """Whatever is not plainly a command answers the question that the bot last asked."""
        question = await self._runtime.conversations.take_dialogue(user.id)
        if line.words:
            is_command = line.command in COMMANDS and not (question and _HOOK_TEST.match(question[0]))
        else:
            is_command = line.command in _NEVER_AN_ANSWER
        return None if line.has_slash or is_command else question

    def _queue(self, user_id: int, line: CommandLine | None) -> AbstractAsyncContextManager[None]:
        return self._queues.setdefault((user_id, _QUEUES.get(line.command, "") if line else ""), asyncio.Lock())

    def _delete(self, message: Message) -> asyncio.Task[bool]:
        return asyncio.create_task(self._message_sender.delete(message))

    def _to_stranger(self, chat_id: int, screen: Screen) -> Screen:
        """Strangers must not use up the messages that Telegram allows the bot."""
        return screen if self._stranger_replies.admits(chat_id) else Screen()

    async def _is_flooding(self, sender_id: int, line: CommandLine | None) -> bool:
        """Brakes and exits are counted apart, so that a flood of other commands cannot shut them out."""
        if self._updates.admits((sender_id, line is None or line.command in _QUEUES)):
            return False
        if self._floods_told.admits(sender_id):
            await self._message_sender.reply(sender_id, refusals.TOO_FAST)
        return True
