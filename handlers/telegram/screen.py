"""Defines `Screen`, which views return, and splits one into messages that fit Telegram's limits.

Text is built from aiogram's formatting nodes, never from markup, so user input cannot inject formatting.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from aiogram.types import InlineKeyboardButton
from aiogram.utils.formatting import Text, as_list, sizeof

MAX_LENGTH = 4096
MAX_CAPTION_LENGTH = 1024

Node = Text | str
Row = Sequence[InlineKeyboardButton]


@dataclass(frozen=True)
class Attachment:
    """A file sent with a screen. A PNG is sent as a photo, anything else as a document."""

    name: str
    content: bytes

    @property
    def is_picture(self) -> bool:
        return self.name.lower().endswith(".png")


@dataclass(frozen=True)
class Screen:
    """A reply or notification: its lines, its button rows, and how to show it. An empty one sends nothing."""

    lines: Sequence[Node] = ()
    rows: Sequence[Row] = ()
    # Makes the screen a question: the user's next message is put between these two, and run as a command.
    awaits: tuple[str, str] | None = None
    # Only after a tap: a short pop-up, and whether this screen replaces the tapped message.
    toast: str | None = None
    replaces: bool = False
    silent: bool = False
    attachment: Attachment | None = None


@dataclass(frozen=True)
class MessagePart:
    """One message of a screen. With an attachment, the text is its caption."""

    text: Text
    rows: Sequence[Row] = ()
    attachment: Attachment | None = None


def split_screen(screen: Screen) -> list[MessagePart]:
    """Split a screen into messages, with the attachment on the first and the buttons on the last."""
    parts = [MessagePart(text) for text in split_lines(screen.lines)]
    if screen.attachment:
        is_caption = len(parts) == 1 and len(parts[0].text) <= MAX_CAPTION_LENGTH
        caption = parts.pop().text if is_caption else Text()
        parts.insert(0, MessagePart(caption, attachment=screen.attachment))
    return [replace(part, rows=screen.rows) if part is parts[-1] else part for part in parts]


def text_length(lines: Iterable[Node]) -> int:
    """Return the length of the lines in UTF-16 units, as Telegram counts it, with a line break after each."""
    return sum((sizeof(line) if isinstance(line, str) else len(line)) + 1 for line in lines)


def split_lines(lines: Sequence[Node]) -> Iterator[Text]:
    """Join the lines into as many messages as they need.

    A single line that is too long for a message is truncated and loses its formatting.
    """
    batch: list[Node] = []
    room = MAX_LENGTH
    for line in lines:
        if (size := text_length([line])) > MAX_LENGTH:
            line = Text(line).render()[0][: MAX_LENGTH // 2 - 1] + "…"
            size = text_length([line])
        if size > room:
            yield as_list(*batch)
            batch, room = [], MAX_LENGTH
        batch.append(line)
        room -= size
    if batch:
        yield as_list(*batch)
