"""A command and its arguments, whether it was typed, tapped or put together from an answer."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

from botsvc.common.text import normalize_input

_COMMAND = re.compile(r"(?P<slash>/ ?)?(?P<command>[a-z]+)(?:@[a-z]\w*)?(?:\s+(?P<arguments>.*))?", re.I | re.S)
_PAGE = re.compile(r"(?:^|\s)page ([1-9][0-9]{0,5})$", re.I)
_ACCOUNT = re.compile(r"(?:^|\s)on\s+(\S+)$", re.I)


@dataclass(frozen=True)
class CommandLine:
    # Empty for text that cannot be a command.
    command: str
    # Left out of the repr: they may hold a key.
    arguments: str = field(repr=False)
    page: int = 1
    has_slash: bool = True

    @classmethod
    def parse(cls, text: str) -> "CommandLine":
        typed = normalize_input(text)
        found = _COMMAND.fullmatch(typed)
        if found is None:
            return cls("", typed, has_slash=typed.startswith("/"))
        arguments = found["arguments"] or ""
        page = _PAGE.search(arguments)
        return cls(
            found["command"].lower(), _PAGE.sub("", arguments), int(page[1]) if page else 1, bool(found["slash"])
        )

    @property
    def words(self) -> list[str]:
        return self.arguments.split()

    def split_account(self, names: Iterable[str] = ()) -> tuple[str, str | None]:
        """The arguments before a closing `on ACCOUNT`, and that name. One of `names`, alone, needs no `on`."""
        if self.arguments.lower() in map(str.lower, names):
            return "", self.arguments
        found = _ACCOUNT.search(self.arguments)
        return (self.arguments[: found.start()].strip(), found[1]) if found else (self.arguments, None)

    def __str__(self) -> str:
        return f"/{self.command} {self.arguments}".rstrip()
