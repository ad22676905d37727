"""Every call that writes to a chat, within Telegram's limits."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import structlog
from aiogram import Bot
from aiogram.exceptions import (
    AiogramError,
    TelegramBadRequest,
    TelegramForbiddenError,
    TelegramRetryAfter,
)
from aiogram.types import CallbackQuery, InlineKeyboardMarkup, Message
from aiogram.utils.formatting import Text

from botsvc.pace import Pace
from botsvc.throttle import Limit, Priority, Throttle
from handlers.telegram.screen import Row, Screen, messages

log = structlog.get_logger()

_ALL_CHATS = Limit(30, 1)
_TRIES = 4
# A reply that would come later than this is no longer wanted.
_LONGEST_WAIT_SECONDS = 60


class Courier:
    def __init__(self, bot: Bot, pace: Pace) -> None:
        self._bot = bot
        self._pace = pace
        self._throttle = Throttle([_ALL_CHATS], pace.rate_window_share)

    async def send(self, chat_id: int, screen: Screen, priority: Priority) -> None:
        """One try. It raises aiogram's errors, for a caller who keeps the message until it is through."""
        for post in self._posts(chat_id, screen, priority):
            await post()

    async def reply(self, chat_id: int, screen: Screen, replacing: int | None = None) -> None:
        """A few tries, and then only a line in the log: the user is there, and can ask again."""
        texts = list(messages(screen.lines))
        if replacing is not None and len(texts) == 1:
            edit = partial(self._bot.edit_message_text, chat_id=chat_id, message_id=replacing)
            if await self._persist(partial(self._post, edit, texts[0], screen.rows, Priority.LOOKUP), "not modified"):
                return
        for post in self._posts(chat_id, screen, Priority.LOOKUP):
            await self._persist(post)

    async def delete(self, message: Message) -> bool:
        return await self._persist(partial(self._bot.delete_message, message.chat.id, message.message_id), "not found")

    async def acknowledge(self, tap: CallbackQuery, toast: str | None) -> None:
        with suppress(AiogramError):
            await self._bot.answer_callback_query(tap.id, toast)

    def _posts(self, chat_id: int, screen: Screen, priority: Priority) -> list[Callable[[], Awaitable[None]]]:
        texts = list(messages(screen.lines))
        send = partial(self._bot.send_message, chat_id, disable_notification=screen.silent or None)
        return [partial(self._post, send, text, screen.rows if text is texts[-1] else (), priority) for text in texts]

    async def _post(
        self, call: Callable[..., Awaitable[Any]], text: Text, rows: Sequence[Row], priority: Priority
    ) -> None:
        keyboard = InlineKeyboardMarkup(inline_keyboard=[list(row) for row in rows]) if rows else None
        async with self._throttle.turn(priority):
            try:
                await call(text=text.as_html(), parse_mode="HTML", reply_markup=keyboard)
            except TelegramBadRequest as error:
                if "entit" not in error.message.lower():
                    raise
                await call(text=text.render()[0], parse_mode=None, reply_markup=keyboard)

    async def _persist(self, call: Callable[[], Awaitable[object]], already_done: str | None = None) -> bool:
        """`already_done` is the wording of a refusal that is as good as a success."""
        for tries in range(1, _TRIES + 1):
            try:
                await call()
            except (TelegramBadRequest, TelegramForbiddenError) as error:
                if already_done and already_done in error.message:
                    return True
                log.warning("Telegram refused a call", reason=error.message)
                return False
            except AiogramError as error:
                rest = error.retry_after if isinstance(error, TelegramRetryAfter) else self._pace.backoff(tries)
                if tries == _TRIES or rest > _LONGEST_WAIT_SECONDS:
                    log.warning("gave up a call to Telegram", reason=why(error))
                    break
                await asyncio.sleep(rest)
            else:
                return True
        return False


def why(error: AiogramError) -> str:
    """Not the error's own text, which can quote a whole reply."""
    return f"{type(error).__name__}: {str(getattr(error, 'message', ''))[:200]}"
