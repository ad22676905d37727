"""Every call that writes to a chat, within Telegram's limits."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import Any

import structlog
from aiogram import Bot
from aiogram.exceptions import (
    AiogramError,
    TelegramBadRequest,
    TelegramEntityTooLarge,
    TelegramForbiddenError,
    TelegramRetryAfter,
)
from aiogram.types import (
    BufferedInputFile,
    CallbackQuery,
    InlineKeyboardMarkup,
    InputMediaDocument,
    InputMediaPhoto,
    Message,
)
from aiogram.utils.formatting import Text

from botsvc.common.throttle import Priority, RateLimit, Throttle
from botsvc.common.timings import Timings
from handlers.telegram.screen import Attachment, MessagePart, Screen, split_screen

log = structlog.get_logger()

_ALL_CHATS = RateLimit(30, 1)
_TRIES = 4
# A reply that would come later than this is no longer wanted.
_LONGEST_WAIT_SECONDS = 60
_REMEMBERED_ATTACHMENTS = 1000

# Takes a part, its text as spelt for Telegram, and the parse mode of that.
_Call = Callable[[MessagePart, str, str | None], Awaitable[object]]


class MessageSender:
    def __init__(self, bot: Bot, timings: Timings) -> None:
        self._bot = bot
        self._timings = timings
        self._throttle = Throttle([_ALL_CHATS], timings.rate_window_share, timings.replicas)
        # Chats and messages that Telegram will not turn into text. One that is forgotten costs a refused call.
        self._with_attachments: deque[tuple[int, int]] = deque(maxlen=_REMEMBERED_ATTACHMENTS)

    async def send(self, chat_id: int, screen: Screen, priority: Priority) -> None:
        """One try. It raises aiogram's errors, for a caller who keeps the message until it is through."""
        for part in split_screen(screen):
            await self._post(partial(self._send, chat_id, screen.silent), part, priority)

    async def reply(self, chat_id: int, screen: Screen, replacing: int | None = None) -> None:
        """A few tries, and then only a line in the log: the user is there, and can ask again.

        An answer that cannot take the place of `replacing` goes below it, and that message loses its buttons.
        """
        every = split_screen(screen)
        if replacing is not None and len(every) == 1 and await self._replace(chat_id, replacing, every[0]):
            return
        arrived = [await self._deliver(chat_id, part, screen.silent) for part in every]
        if replacing is not None and arrived and all(arrived):
            await self._persist(partial(self._remove_buttons, chat_id, replacing), "not modified")

    async def delete(self, message: Message) -> bool:
        return await self._persist(partial(self._bot.delete_message, message.chat.id, message.message_id), "not found")

    async def acknowledge(self, tap: CallbackQuery, toast: str | None) -> None:
        with suppress(AiogramError):
            await self._bot.answer_callback_query(tap.id, toast)

    async def _replace(self, chat_id: int, message_id: int, part: MessagePart) -> bool:
        if part.attachment is None and (chat_id, message_id) in self._with_attachments:
            return False
        edit = partial(self._edit, chat_id, message_id)
        return await self._persist(partial(self._post, edit, part, Priority.LOOKUP), "not modified")

    async def _deliver(self, chat_id: int, part: MessagePart, silent: bool) -> bool:
        """If an attachment does not get through, its caption and buttons still do."""
        if await self._persist(partial(self._post, partial(self._send, chat_id, silent), part, Priority.LOOKUP)):
            return True
        if part.attachment is None:
            return False
        what = "picture" if part.attachment.is_picture else "file"
        apology = Text(f"⚠️ Telegram did not take the {what}.\n", part.text)
        return await self._deliver(chat_id, MessagePart(apology, part.rows), silent)

    async def _post(self, call: _Call, part: MessagePart, priority: Priority) -> None:
        async with self._throttle.turn(priority):
            try:
                sent = await call(part, part.text.as_html(), "HTML")
            except TelegramBadRequest as error:
                if "entit" not in error.message.lower():
                    raise
                sent = await call(part, part.text.render()[0], None)
        if part.attachment and isinstance(sent, Message):
            self._with_attachments.append((sent.chat.id, sent.message_id))

    async def _send(self, chat_id: int, silent: bool, part: MessagePart, text: str, parse_mode: str | None) -> Message:
        options: dict[str, Any] = {
            "parse_mode": parse_mode,
            "reply_markup": _keyboard(part),
            "disable_notification": silent or None,
        }
        if part.attachment is None:
            return await self._bot.send_message(chat_id, text, **options)
        send = self._bot.send_photo if part.attachment.is_picture else self._bot.send_document
        return await send(chat_id, _upload(part.attachment), caption=text, **options)

    async def _edit(
        self, chat_id: int, message_id: int, part: MessagePart, text: str, parse_mode: str | None
    ) -> object:
        options: dict[str, Any] = {"chat_id": chat_id, "message_id": message_id, "reply_markup": _keyboard(part)}
        if part.attachment is None:
            return await self._bot.edit_message_text(text, parse_mode=parse_mode, **options)
        kind = InputMediaPhoto if part.attachment.is_picture else InputMediaDocument
        media = kind(media=_upload(part.attachment), caption=text, parse_mode=parse_mode)
        return await self._bot.edit_message_media(media, **options)

    async def _remove_buttons(self, chat_id: int, message_id: int) -> None:
        async with self._throttle.turn(Priority.LOOKUP):
            await self._bot.edit_message_reply_markup(chat_id=chat_id, message_id=message_id)

    async def _persist(self, call: Callable[[], Awaitable[object]], already_done: str | None = None) -> bool:
        """`already_done` is the wording of a refusal that is as good as a success."""
        for tries in range(1, _TRIES + 1):
            try:
                await call()
            except (TelegramBadRequest, TelegramEntityTooLarge, TelegramForbiddenError) as error:
                if already_done and already_done in error.message:
                    return True
                log.warning("Telegram refused a call", reason=error.message)
                return False
            except AiogramError as error:
                rest = error.retry_after if isinstance(error, TelegramRetryAfter) else self._timings.backoff(tries)
                if tries == _TRIES or rest > _LONGEST_WAIT_SECONDS:
                    log.warning("gave up a call to Telegram", reason=describe_error(error))
                    break
                await asyncio.sleep(rest)
            else:
                return True
        return False


def _keyboard(part: MessagePart) -> InlineKeyboardMarkup | None:
    return InlineKeyboardMarkup(inline_keyboard=[list(row) for row in part.rows]) if part.rows else None


def _upload(attachment: Attachment) -> BufferedInputFile:
    # The name travels in a header, which cannot hold a line break or a control character.
    name = "".join(each if each.isprintable() else "_" for each in attachment.name)
    return BufferedInputFile(attachment.content, name)


def describe_error(error: AiogramError) -> str:
    """Not the error's own text, which can quote a whole reply."""
    return f"{type(error).__name__}: {str(getattr(error, 'message', ''))[:200]}"
