"""Detects chat messages that may contain an API key, and splits the arguments of /connect."""

import re
from collections.abc import Collection

from botsvc.domain.errors import Refusal
from botsvc.exchanges.ports import Profile
from handlers.telegram.command_line import CommandLine

_KEY_LIKE = re.compile(r"[\w+/=-]{24,}", re.ASCII)
# These commands take an invitation token or an id from an exchange, which look like keys.
_COMMANDS_WITH_IDS = frozenset({"start", "cancel", "amend", "transfer", "lend"})
_LABELLED = re.compile(r"\b(?:api[ _-]?)?(key|secret)(?:[ _-]?key)?[\"']?\s*[:=]\s*(\S+)", re.IGNORECASE)
_ENCLOSING_PUNCTUATION = "\"'“”‘’`<>[]{}(),;"


def may_hold_a_key(line: CommandLine, profiles: Collection[Profile]) -> bool:
    """Return whether a message may contain an API key, and so should be deleted from the chat."""
    exchanges = [profile.name for profile in profiles]
    if line.command == "connect":
        is_paper = any(each.is_paper and each.name in line.arguments.lower().split()[:1] for each in profiles)
        is_paper_with_name = is_paper and len(line.words) == 2 and not _KEY_LIKE.search(line.arguments)
        return bool(line.words) and line.arguments.lower() not in exchanges and not is_paper_with_name
    # A mistyped /connect.
    if len(line.words) > 2 and any(word.lower() in exchanges for word in line.words[:2]) and _resembles_connect(line):
        return True
    return line.command not in _COMMANDS_WITH_IDS and bool(_KEY_LIKE.search(f"{line.command} {line.arguments}"))


def _resembles_connect(line: CommandLine) -> bool:
    return (line.command or line.words[0]).lstrip("/\\").lower().startswith(("con", "link", "add"))


def split_connect_arguments(arguments: str) -> list[str]:
    """Split `EXCHANGE [NAME] [KEY SECRET]` into words.

    Quotes and labels copied from an exchange's page are removed. Labelled values go last, the key before the secret.
    """
    labelled = {label.lower(): value for label, value in _LABELLED.findall(arguments)}
    words = [*_LABELLED.sub(" ", arguments).split(), *(labelled[name] for name in sorted(labelled))]
    words = [bare for word in words if (bare := word.strip(_ENCLOSING_PUNCTUATION))]
    if not all(word.isascii() and word.isprintable() for word in words[-2:] if len(words) > 2):
        raise Refusal("The key or the secret holds a character that no key has. Copy both again from the exchange.")
    return words
