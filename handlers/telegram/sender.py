"""Makes every call that writes to a Telegram chat, within Telegram's limits."""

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
from handlers.telegram.plain_text import is_content_refused, plain_messages
from handlers.telegram.screen import Attachment, MessagePart, Screen, split_screen

log = structlog.get_logger()

_GLOBAL_RATE_LIMIT = RateLimit(30, 1)
_MAX_ATTEMPTS = 4
# A reply that would come later than this is no longer wanted.
_MAX_WAIT_SECONDS = 60
_REMEMBERED_ATTACHMENTS = 1000

# Takes a part, its text as rendered for Telegram, and that text's parse mode.
_Call = Callable[[MessagePart, str, str | None], Awaitable[object]]


class MessageSender:
    """Sends, edits and deletes chat messages. Sends and edits share one rate limit across all chats."""

    def __init__(self, bot: Bot, timings: Timings) -> None:
        self._bot = bot
        self._timings = timings
        self._throttle = Throttle([_GLOBAL_RATE_LIMIT], timings.rate_window_share, timings.replicas)
        # The (chat id, message id) of messages with an attachment, which Telegram cannot edit into plain text.
        # Forgetting one only costs a refused call.
        self._with_attachments: deque[tuple[int, int]] = deque(maxlen=_REMEMBERED_ATTACHMENTS)

    async def send(self, chat_id: int, screen: Screen, priority: Priority) -> None:
        """Send a screen without retrying.

        aiogram's errors are raised, for a caller that keeps the message until it is delivered.
        """
        for part in split_screen(screen):
            await self._post(partial(self._send, chat_id, screen.silent), part, priority)

    async def send_plain(self, chat_id: int, screen: Screen, priority: Priority) -> None:
        """Send only a screen's text, without formatting or buttons. Like `send`, it does not retry."""
        for text in plain_messages(screen.lines, had_buttons=bool(screen.rows)):
            async with self._throttle.turn(priority):
                await self._bot.send_message(chat_id, text, parse_mode=None, disable_notification=screen.silent or None)

    async def reply(self, chat_id: int, screen: Screen, replacing: int | None = None) -> None:
        """Send a reply, in place of the message `replacing` if one is given.

        After a few attempts a failure is only logged: the user is present, and can ask again. A reply that cannot
        replace the message goes below it, and that message loses its buttons.
        """
        try:
            parts = split_screen(screen)
        except UnicodeError:
            await self._call_with_retries(partial(self.send_plain, chat_id, screen, Priority.LOOKUP))
            return
        if replacing is not None and len(parts) == 1 and await self._replace(chat_id, replacing, parts[0]):
            return
        delivered = [await self._deliver(chat_id, part, screen.silent) for part in parts]
        if replacing is not None and delivered and all(delivered):
            await self._call_with_retries(partial(self._remove_buttons, chat_id, replacing), "not modified")

    async def delete(self, message: Message) -> bool:
        """Delete a message, and return whether it is gone."""
        return await self._call_with_retries(
            partial(self._bot.delete_message, message.chat.id, message.message_id), "not found"
        )

    async def acknowledge(self, tap: CallbackQuery, toast: str | None) -> None:
        """Answer a tap's callback query, with an optional pop-up. Failures are ignored."""
        with suppress(AiogramError):
            await self._bot.answer_callback_query(tap.id, toast)

    async def _replace(self, chat_id: int, message_id: int, part: MessagePart) -> bool:
        """Edit a message to show `part`, and return whether it now does."""
        if part.attachment is None and (chat_id, message_id) in self._with_attachments:
            return False
        edit = partial(self._edit, chat_id, message_id)
        return await self._call_with_retries(partial(self._post, edit, part, Priority.LOOKUP), "not modified")

    async def _deliver(self, chat_id: int, part: MessagePart, silent: bool) -> bool:
        """Send one part with retries, and return whether a message arrived.

        If its attachment fails, the caption and buttons are sent without it.
        """
        if await self._call_with_retries(partial(self._post_reply, chat_id, part, silent)):
            return True
        if part.attachment is None:
            return False
        noun = "picture" if part.attachment.is_picture else "file"
        apology = Text(f"⚠️ Telegram did not take the {noun}.\n", part.text)
        return await self._deliver(chat_id, MessagePart(apology, part.rows), silent)

    async def _post_reply(self, chat_id: int, part: MessagePart, silent: bool) -> None:
        """Send one part of a reply, or only its text if Telegram refuses its content."""
        try:
            await self._post(partial(self._send, chat_id, silent), part, Priority.LOOKUP)
        except (AiogramError, ValueError) as error:
            if part.attachment or not is_content_refused(error):
                raise
            log.warning("Telegram refused a reply, so it goes as plain text", reason=describe_error(error))
            await self.send_plain(chat_id, Screen([part.text], part.rows, silent=silent), Priority.LOOKUP)

    async def _post(self, call: _Call, part: MessagePart, priority: Priority) -> None:
        """Make a rate-limited call with the text as HTML, or as plain text if Telegram rejects the formatting."""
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
        media_type = InputMediaPhoto if part.attachment.is_picture else InputMediaDocument
        media = media_type(media=_upload(part.attachment), caption=text, parse_mode=parse_mode)
        return await self._bot.edit_message_media(media, **options)

    async def _remove_buttons(self, chat_id: int, message_id: int) -> None:
        async with self._throttle.turn(Priority.LOOKUP):
            await self._bot.edit_message_reply_markup(chat_id=chat_id, message_id=message_id)

    async def _call_with_retries(self, call: Callable[[], Awaitable[object]], already_done: str | None = None) -> bool:
        """Make a call, retrying transient errors a few times, and return whether it succeeded.

        An error whose text contains `already_done` counts as success.
        """
        for attempt in range(1, _MAX_ATTEMPTS + 1):
            try:
                await call()
            except (TelegramBadRequest, TelegramEntityTooLarge, TelegramForbiddenError) as error:
                if already_done and already_done in error.message:
                    return True
                log.warning("Telegram refused a call", reason=error.message)
                return False
            except AiogramError as error:
                delay = error.retry_after if isinstance(error, TelegramRetryAfter) else self._timings.backoff(attempt)
                if attempt == _MAX_ATTEMPTS or delay > _MAX_WAIT_SECONDS:
                    log.warning("gave up a call to Telegram", reason=describe_error(error))
                    break
                await asyncio.sleep(delay)
            else:
                return True
        return False


def _keyboard(part: MessagePart) -> InlineKeyboardMarkup | None:
    return InlineKeyboardMarkup(inline_keyboard=[list(row) for row in part.rows]) if part.rows else None


def _upload(attachment: Attachment) -> BufferedInputFile:
    # The name travels in a header, which cannot hold a line break or a control character.
    name = "".join(char if char.isprintable() else "_" for char in attachment.name)
    return BufferedInputFile(attachment.content, name)


def describe_error(error: Exception) -> str:
    """Return an error's type and the start of its message, for the log.

    `str(error)` is avoided because it can quote a whole response.
    """
    return f"{type(error).__name__}: {str(getattr(error, 'message', ''))[:200]}"
