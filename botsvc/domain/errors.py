"""Refusals: what the service declines to do, in words meant for the user."""

from collections.abc import Sequence


class Refusal(Exception):
    """Its text names the cause and the way out. It is plain text, never markup."""


class AmbiguousInput(Refusal):
    """A refusal that one of `options`, typed in place of `typed`, would mend."""

    def __init__(self, reason: str, typed: str, options: Sequence[str]) -> None:
        super().__init__(reason)
        self.typed = typed
        self.options = tuple(options)


def quoted(text: str, limit: int = 40) -> str:
    """The user's own text, cut short, for use inside a refusal."""
    return f"“{text if len(text) <= limit else text[:limit] + '…'}”"


def listed(words: Sequence[str], last: str = "or") -> str:
    return f"{', '.join(words[:-1])} {last} {words[-1]}" if len(words) > 1 else "".join(words)
