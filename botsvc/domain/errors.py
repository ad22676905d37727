"""Refusals, which are errors worded for the user, and helpers for wording them."""

from collections.abc import Sequence


class Refusal(Exception):
    """A request that the service declines to carry out.

    The message gives the cause and what to do about it. It is plain text, never markup.
    """


class AmbiguousInput(Refusal):
    """A refusal that the user can fix by replacing the text `typed` with one of `options`."""

    def __init__(self, reason: str, typed: str, options: Sequence[str]) -> None:
        super().__init__(reason)
        self.typed = typed
        self.options = tuple(options)


def quoted(text: str, limit: int = 40) -> str:
    """Return the user's own text in quotation marks, truncated to `limit` characters."""
    return f"“{text if len(text) <= limit else text[:limit] + '…'}”"


def listed(words: Sequence[str], last: str = "or") -> str:
    """Join words as in "a, b or c", with `last` as the conjunction."""
    return f"{', '.join(words[:-1])} {last} {words[-1]}" if len(words) > 1 else "".join(words)
