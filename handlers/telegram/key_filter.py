"""Exchange keys in chat: spotting one so that it is deleted, and reading the arguments of /connect."""

import re
from collections.abc import Collection

from botsvc.domain.errors import Refusal
from botsvc.exchanges.ports import Profile
from handlers.telegram.command_line import CommandLine

_KEY_LIKE = re.compile(r"[\w+/=-]{24,}", re.ASCII)
# These take an invitation or an exchange's id, which look like keys.
_TAKE_LONG_WORDS = frozenset({"start", "cancel", "amend", "transfer", "lend"})
_LABELLED = re.compile(r"\b(?:api[ _-]?)?(key|secret)(?:[ _-]?key)?[\"']?\s*[:=]\s*(\S+)", re.IGNORECASE)
_WRAPPING = "\"'“”‘’`<>[]{}(),;"


def may_hold_a_key(line: CommandLine, profiles: Collection[Profile]) -> bool:
    exchanges = [profile.name for profile in profiles]
    if line.command == "connect":
        is_paper = any(each.is_paper and each.name in line.arguments.lower().split()[:1] for each in profiles)
        names_paper = is_paper and len(line.words) == 2 and not _KEY_LIKE.search(line.arguments)
        return bool(line.words) and line.arguments.lower() not in exchanges and not names_paper
    # A mistyped /connect.
    if len(line.words) > 2 and any(word.lower() in exchanges for word in line.words[:2]) and _near_connect(line):
        return True
    return line.command not in _TAKE_LONG_WORDS and bool(_KEY_LIKE.search(f"{line.command} {line.arguments}"))


def _near_connect(line: CommandLine) -> bool:
    return (line.command or line.words[0]).lstrip("/\\").lower().startswith(("con", "link", "add"))


def split_connect_arguments(arguments: str) -> list[str]:
    """EXCHANGE [NAME] [KEY SECRET], without the quotes and labels that come along from an exchange's page."""
    labelled = {label.lower(): value for label, value in _LABELLED.findall(arguments)}
    words = [*_LABELLED.sub(" ", arguments).split(), *(labelled[name] for name in sorted(labelled))]
    words = [bare for word in words if (bare := word.strip(_WRAPPING))]
    if not all(word.isascii() and word.isprintable() for word in words[-2:] if len(words) > 2):
        raise Refusal("The key or the secret holds a character that no key has. Copy both again from the exchange.")
    return words
