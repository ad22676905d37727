"""Recognises a message that Telegram will never take, and makes a plain copy to send instead."""

import unicodedata
from collections.abc import Iterable

from aiogram.exceptions import TelegramBadRequest, TelegramEntityTooLarge, TelegramForbiddenError
from aiogram.utils.formatting import Text

from handlers.telegram.screen import MAX_LENGTH, Node

# Telegram answers these with a 400 too, though no change to the message would help.
_CHAT_ERRORS = ("chat not found", "peer_id_invalid", "user not found", "user_is_blocked", "deactivated")
_BOT_ERRORS = ("logged out",)
# A character can count as two.
_PIECE_LENGTH = MAX_LENGTH // 2
# Control characters, lone surrogates and private-use characters.
_UNSENDABLE_CATEGORIES = frozenset({"Cc", "Cs", "Co"})
_NO_BUTTONS = "(This message's buttons could not be sent. /help lists the commands.)"


def is_chat_unreachable(error: Exception) -> bool:
    """Return whether the error means that the bot cannot write to this chat at all."""
    return isinstance(error, TelegramForbiddenError) or _is_bad_request(error, _CHAT_ERRORS)


def is_content_refused(error: Exception) -> bool:
    """Return whether the error is about the message itself, so that sending it again would fail again.

    A ValueError comes before anything is sent, from text that cannot be encoded or a button that is not valid.
    """
    is_lasting = isinstance(error, TelegramBadRequest | TelegramEntityTooLarge | ValueError)
    return is_lasting and not _is_bad_request(error, _CHAT_ERRORS + _BOT_ERRORS)


def plain_messages(lines: Iterable[Node], *, had_buttons: bool) -> list[str]:
    """Return the lines without formatting or unsendable characters, split into messages that are sure to fit."""
    text = "\n".join([*map(_flatten, lines), *[_NO_BUTTONS] * had_buttons])
    text = "".join(
        "?" if char != "\n" and unicodedata.category(char) in _UNSENDABLE_CATEGORIES else char for char in text
    )
    pieces = (text[start : start + _PIECE_LENGTH] for start in range(0, len(text), _PIECE_LENGTH))
    return [piece for piece in pieces if piece.strip()]


def _is_bad_request(error: Exception, reasons: Iterable[str]) -> bool:
    return isinstance(error, TelegramBadRequest) and any(reason in error.message.lower() for reason in reasons)


def _flatten(node: object) -> str:
    # `Text.render` would fail on a lone surrogate.
    return "".join(map(_flatten, node)) if isinstance(node, Text) else str(node)
