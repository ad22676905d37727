"""Authorises, rate-limits and orders incoming updates, and sends each handler's reply.

Every message and button tap passes through this one middleware, so no handler runs for a sender it rejects.
"""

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
from botsvc.errors import AccountRemoved, DatabaseUnavailable
from botsvc.exchanges.errors import ExchangeError
from botsvc.runtime import Runtime
from handlers.telegram.api_key_filter import may_hold_a_key
from handlers.telegram.buttons import CommandTap, ConfirmTap
from handlers.telegram.command_line import CommandLine
from handlers.telegram.screen import Screen
from handlers.telegram.sender import MessageSender
from handlers.telegram.views import maintenance, refusals
from handlers.telegram.views.welcome import COMMANDS, MENU

# A pending question: the text that goes before and after the user's answer to make a command.
Question = tuple[str, str]
Dispatch = Callable[[User, CommandLine | None, Question | None], Awaitable[Screen]]

_ERASED = Screen(["That was not finished, because your data was erased meanwhile."])
_MAX_AGE = timedelta(seconds=60)
_SAFE_WHEN_LATE = frozenset({"start", "help", "status", "pause", "panic"})
# Commands that pause, resume or reduce risk have their own queues, so that they never wait behind an ordinary command
# that is waiting for an exchange.
_QUEUES = {"pause": "brake", "resume": "brake", "panic": "brake", "cancel": "cancel", "close": "exit", "margin": "exit"}
_STRANGER_REPLIES_PER_MINUTE = 5
UPDATES_A_MINUTE = 200
_HOOK_TEST = re.compile(r"/hook [\w-]{1,20} test\b", re.IGNORECASE)
_CANCEL_WORDS = re.compile(r"(?:cancel|stop|no|back|quit|exit|never ?mind)[.!]?", re.IGNORECASE)
# The four sides are left out because they can be answers: a hook's name, or the directions that it trades.
_NEVER_AN_ANSWER = MENU.keys() - {"buy", "sell", "long", "short"}


class AccessMiddleware(BaseMiddleware):
    """Decides whether an update reaches a handler, and replies with the resulting screen.

    It gives handlers `user` and `line`. It also deletes messages that may hold an API key, turns the answer to a
    pending question into a full command, and turns errors into replies.
    """

    def __init__(self, runtime: Runtime, message_sender: MessageSender) -> None:
        self._runtime = runtime
        self._message_sender = message_sender
        self._exchanges = runtime.account_service.exchanges
        self._queues: WeakValueDictionary[tuple[int, str], asyncio.Lock] = WeakValueDictionary()
        self._stranger_replies = RateCounter(_STRANGER_REPLIES_PER_MINUTE)
        self._updates, self._flood_warnings = RateCounter(UPDATES_A_MINUTE), RateCounter(1)

    async def __call__(
        self, handler: Callable[[TelegramObject, dict[str, Any]], Awaitable[Any]], update: Any, data: dict[str, Any]
    ) -> None:
        async def dispatch(user: User, line: CommandLine | None, question: Question | None) -> Screen:
            with self._runtime.access_service.serving(user):
                return await run_handler(user, line, question)

        async def run_handler(user: User, line: CommandLine | None, question: Question | None) -> Screen:
            try:
                screen: Screen = await handler(update, data | {"user": user, "line": line})
            except (Refusal, ExchangeError) as error:
                # After a refused answer, the question stays pending.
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
        """Check a new or edited message, dispatch it as a command if it passes, and reply."""
        line = CommandLine.parse(message.text or message.caption or "")
        is_private = message.chat.type == ChatType.PRIVATE
        if not is_private and not line.has_slash:
            return
        # Start deleting before anything that could wait or fail, whoever the sender is.
        deleting = self._start_deleting(message) if may_hold_a_key(line, self._exchanges) else None

        async def answer() -> Screen:
            nonlocal deleting
            if not is_private:
                return self._limit_stranger_reply(message.chat.id, refusals.PRIVATE_ONLY)
            user = await self._authenticate(sender, line)
            if user is None:
                return self._limit_stranger_reply(sender.id, refusals.unknown_user(sender.id, line))
            if user.unconfirmed:
                return self._limit_stranger_reply(sender.id, maintenance.waiting(user.admission))
            question = await self._take_answered_question(user, line)
            if question and _CANCEL_WORDS.fullmatch(clean_text(message.text or "")):
                return refusals.QUESTION_DROPPED
            full_line = CommandLine.parse(f"{question[0]} {message.text or ''} {question[1]}") if question else line
            if question and full_line.command == "connect":
                deleting = deleting or self._start_deleting(message)
            age = self._runtime.context.clock() - message.date
            # A hook test is allowed: alerts written for other bots contain their secrets, and a test stores nothing.
            if deleting and full_line.command != "connect" and not _HOOK_TEST.match(str(full_line)):
                return refusals.STRAY_KEY
            if update.edited_message:
                return refusals.EDITED
            if age > _MAX_AGE and full_line.command not in _SAFE_WHEN_LATE:
                return refusals.late(full_line, age)
            return await dispatch(user, full_line, question)

        if not deleting and await self._is_flooding(sender.id, line):
            return
        command = "connect" if deleting else line.command
        async with self._track_update(update, sender.id, command, stored) as is_new, self._queue(sender.id, line):
            screen = await self._answer_once(update, is_new, answer)
            if deleting and screen.lines:
                screen = refusals.after_deleting(screen, await deleting)
            await self._message_sender.reply(message.chat.id, screen)
        if deleting:
            await deleting

    async def _on_tap(self, update: Update, tap: CallbackQuery, dispatch: Dispatch, stored: asyncio.Event) -> None:
        """Check a button tap, dispatch it if it passes, and reply. An accepted tap drops any pending question."""
        command_tap: CommandTap | None = None
        with suppress(TypeError, ValueError):
            command_tap = CommandTap.unpack(tap.data or "")
        line = CommandLine.parse(command_tap.line) if command_tap else None

        async def answer() -> Screen:
            in_own_chat = tap.message is not None and tap.message.chat.id == tap.from_user.id
            user = await self._authenticate(tap.from_user, None) if in_own_chat else None
            if user is None:
                return refusals.NO_ACCESS
            if user.unconfirmed:
                return self._limit_stranger_reply(user.id, maintenance.waiting(user.admission))
            await self._runtime.conversations.take_dialogue(user.id)
            return await dispatch(user, line, None)

        if await self._is_flooding(tap.from_user.id, line):
            return
        # A confirmation works only once, so it needs no queue. It lasts only a minute, so it cannot wait in one.
        is_confirmation = (tap.data or "").startswith(ConfirmTap.__prefix__)
        queue = nullcontext() if is_confirmation else self._queue(tap.from_user.id, line)
        async with self._track_update(update, tap.from_user.id, line.command if line else "", stored) as is_new, queue:
            screen = await self._answer_once(update, is_new, answer)
            in_place = tap.message and (screen.replaces or (command_tap and command_tap.in_place))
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
    async def _track_update(
        self, update: Update, sender_id: int, command: str, stored: asyncio.Event
    ) -> AsyncIterator[Awaitable[bool]]:
        """Record an update as in progress, and yield an awaitable that says whether it is new.

        If the service goes down inside the block, the sender is notified. The write is not awaited here, so that
        updates join their queue in the order in which they arrived. `stored` is set when the write ends.
        """
        conversations = self._runtime.conversations
        known_command = command if command in COMMANDS else None
        is_new = asyncio.create_task(conversations.begin_update(update.update_id, sender_id, known_command))
        is_new.add_done_callback(lambda _: stored.set())

        async def finish() -> None:
            is_duplicate = is_new.done() and not is_new.cancelled() and not is_new.exception() and not is_new.result()
            if not is_duplicate:
                await conversations.finish_update(update.update_id, sender_id)

        try:
            yield is_new
        except asyncio.CancelledError:
            await self._message_sender.reply(sender_id, refusals.SHUTTING_DOWN)
            await finish()
            raise
        await finish()

    async def _answer_once(
        self, update: Update, is_new: Awaitable[bool], answer: Callable[[], Awaitable[Screen]]
    ) -> Screen:
        """Return the answer to a new update, an empty screen for a duplicate, or an error screen on failure.

        Telegram can deliver an update twice.
        """
        try:
            return await answer() if await is_new else Screen()
        except AccountRemoved:
            return _ERASED
        except Exception as error:
            log_failure("update failed", error, update=update.update_id)
            return refusals.NO_DATABASE if isinstance(error, DatabaseUnavailable) else refusals.INTERNAL_ERROR

    async def _authenticate(self, sender: Sender, line: CommandLine | None) -> User | None:
        """Return the user who sent an update, or None if they have no access.

        An invitation in `/start TOKEN` is redeemed first. A user who was marked unreachable is marked reachable again.
        """
        access, name = self._runtime.access_service, clean_text(sender.full_name)
        if line and line.command == "start" and line.arguments:
            await access.redeem(line.arguments, sender.id, name)
        user = await access.identify(sender.id, name)
        if user and user.unreachable:
            await self._runtime.outbox.set_reachable(user.id, True)
        return user

    async def _take_answered_question(self, user: User, line: CommandLine) -> Question | None:
        """End the user's pending question, and return it if this line answers it.

        Anything that is not clearly a command counts as an answer.
        """
        question = await self._runtime.conversations.take_dialogue(user.id)
        if line.words:
            is_command = line.command in COMMANDS and not (question and _HOOK_TEST.match(question[0]))
        else:
            is_command = line.command in _NEVER_AN_ANSWER
        return None if line.has_slash or is_command else question

    def _queue(self, user_id: int, line: CommandLine | None) -> AbstractAsyncContextManager[None]:
        """Return the lock that makes a user's commands of this group run one at a time."""
        return self._queues.setdefault((user_id, _QUEUES.get(line.command, "") if line else ""), asyncio.Lock())

    def _start_deleting(self, message: Message) -> asyncio.Task[bool]:
        return asyncio.create_task(self._message_sender.delete(message))

    def _limit_stranger_reply(self, chat_id: int, screen: Screen) -> Screen:
        """Return the screen, or an empty one if this chat has had its replies for the minute.

        Strangers must not use up the messages that Telegram allows the bot.
        """
        return screen if self._stranger_replies.admits(chat_id) else Screen()

    async def _is_flooding(self, sender_id: int, line: CommandLine | None) -> bool:
        """Count an update, and return whether its sender is over the rate limit. Warn them once a minute.

        The commands in `_QUEUES`, and taps that are not commands (such as Confirm), are counted separately, so that a
        flood of other commands cannot block them.
        """
        if self._updates.admits((sender_id, line is None or line.command in _QUEUES)):
            return False
        if self._flood_warnings.admits(sender_id):
            await self._message_sender.reply(sender_id, refusals.TOO_FAST)
        return True
