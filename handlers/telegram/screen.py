"""What a view returns. Text is built from aiogram's nodes, never from markup, so users' text stays text."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from aiogram.types import InlineKeyboardButton
from aiogram.utils.formatting import Text, as_list

MAX_LENGTH = 4096

Node = Text | str
Row = Sequence[InlineKeyboardButton]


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


def length(lines: Iterable[Node]) -> int:
    """As Telegram counts it, in UTF-16 units."""
    return sum(len(Text(line)) + 1 for line in lines)


def messages(lines: Sequence[Node]) -> Iterator[Text]:
    """The lines, in as many messages as they need."""
    taken: list[Node] = []
    room = MAX_LENGTH
    for line in lines:
        if length([line]) > MAX_LENGTH:
            line = Text(line).render()[0][: MAX_LENGTH // 2 - 1] + "…"
        if length([line]) > room:
            yield as_list(*taken)
            taken, room = [], MAX_LENGTH
        taken.append(line)
        room -= length([line])
    if taken:
        yield as_list(*taken)
