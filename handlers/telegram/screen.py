"""What a view returns. Text is built from aiogram's nodes, never from markup, so users' text stays text."""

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
    name: str
    content: bytes

    @property
    def is_picture(self) -> bool:
        return self.name.lower().endswith(".png")


@dataclass(frozen=True)
class Screen:
    lines: Sequence[Node] = ()
    rows: Sequence[Row] = ()
    # The user's next message is put between these two, and run as a command.
    awaits: tuple[str, str] | None = None
    # After a tap: a short pop-up, and whether this takes the tapped message's place.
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
    """The attachment comes first, and the buttons last."""
    every = [MessagePart(text) for text in split_lines(screen.lines)]
    if screen.attachment:
        is_caption = len(every) == 1 and len(every[0].text) <= MAX_CAPTION_LENGTH
        caption = every.pop().text if is_caption else Text()
        every.insert(0, MessagePart(caption, attachment=screen.attachment))
    return [replace(part, rows=screen.rows) if part is every[-1] else part for part in every]


def text_length(lines: Iterable[Node]) -> int:
    """As Telegram counts it, in UTF-16 units."""
    return sum((sizeof(line) if isinstance(line, str) else len(line)) + 1 for line in lines)


def split_lines(lines: Sequence[Node]) -> Iterator[Text]:
    """The lines, in as many messages as they need."""
    taken: list[Node] = []
    room = MAX_LENGTH
    for line in lines:
        if (size := text_length([line])) > MAX_LENGTH:
            line = Text(line).render()[0][: MAX_LENGTH // 2 - 1] + "…"
            size = text_length([line])
        if size > room:
            yield as_list(*taken)
            taken, room = [], MAX_LENGTH
        taken.append(line)
        room -= size
    if taken:
        yield as_list(*taken)
