"""Splits chat text into a command, its arguments and a page number."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

from botsvc.common.text import normalize_input

_COMMAND = re.compile(r"(?P<slash>/ ?)?(?P<command>[a-z]+)(?:@[a-z]\w*)?(?:\s+(?P<arguments>.*))?", re.I | re.S)
_PAGE = re.compile(r"(?:^|\s)page ([1-9][0-9]{0,5})$", re.I)
_ACCOUNT = re.compile(r"(?:^|\s)on\s+(\S+)$", re.I)


@dataclass(frozen=True)
class CommandLine:
    """A command and its arguments, whether typed, tapped, or assembled from the answer to a question."""

    # Empty for text that cannot be a command.
    command: str
    # Left out of the repr, because they may contain an API key.
    arguments: str = field(repr=False)
    page: int = 1
    has_slash: bool = True

    @classmethod
    def parse(cls, text: str) -> "CommandLine":
        """Parse any text, without raising.

        The slash is optional, an `@botname` suffix is dropped, and a trailing `page N` becomes `page`.
        """
        normalized = normalize_input(text)
        match = _COMMAND.fullmatch(normalized)
        if match is None:
            return cls("", normalized, has_slash=normalized.startswith("/"))
        arguments = match["arguments"] or ""
        page = _PAGE.search(arguments)
        return cls(
            match["command"].lower(), _PAGE.sub("", arguments), int(page[1]) if page else 1, bool(match["slash"])
        )

    @property
    def words(self) -> list[str]:
        return self.arguments.split()

    def split_account(self, names: Iterable[str] = ()) -> tuple[str, str | None]:
        """Split a trailing `on ACCOUNT` off the arguments, and return the rest and the account name, if any.

        If the arguments are just one of `names`, the `on` may be left out.
        """
        if self.arguments.lower() in map(str.lower, names):
            return "", self.arguments
        match = _ACCOUNT.search(self.arguments)
        return (self.arguments[: match.start()].strip(), match[1]) if match else (self.arguments, None)

    def __str__(self) -> str:
        return f"/{self.command} {self.arguments}".rstrip()
