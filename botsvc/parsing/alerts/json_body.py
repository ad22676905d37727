"""JSON as it arrives: strict if possible, and otherwise as people paste it."""

import json
import re
from typing import Any

from botsvc.domain.errors import Refusal

MAX_DEPTH = 20
# json5 is written in Python and slow, and pasted alerts are short.
_MAX_LENIENT_LENGTH = 4096

_CURLY = str.maketrans("“”„‟«»″‘’", '"""""""\'\'')
_STRING_OR_BRACKET = re.compile(r'"(?:[^"\\]|\\.)*+"?|[\[\]{}]', re.DOTALL)


class Fields(list[tuple[str, Any]]):
    """An object's pairs in order, so that a key given twice is seen."""


def looks_like_json(text: str) -> bool:
    return text[:1] in "{[\"'“„«‘｛"


def read_json(text: str) -> Any:
    """Objects come back as Fields. Numbers stay text, so that none passes through a float."""
    _check_depth(text)
    hooks: dict[str, Any] = {"object_pairs_hook": Fields, "parse_float": str, "parse_constant": str}
    try:
        return json.loads(text, strict=False, parse_int=str, **hooks)
    except json.JSONDecodeError as error:
        fault = f"{error.msg.removesuffix(' at').lower()} at line {error.lineno}, column {error.colno}"

    if len(text) <= _MAX_LENIENT_LENGTH:
        import json5

        hooks["parse_int"] = lambda digits, base=10: digits
        # Curly quotes may be a note's own, so they are straightened only if that is what it takes.
        for attempt in dict.fromkeys((text, text.translate(_CURLY))):
            braced = attempt if attempt[0] in "{[" else "{" + attempt + "\n}"
            try:
                return json5.loads(braced, strict=False, **hooks)
            except (ValueError, RecursionError):
                continue
    raise Refusal(f"The alert looks like JSON but is broken: {fault}. Check its quotes, commas and braces.")


def _check_depth(text: str) -> None:
    depth = 0
    for token in _STRING_OR_BRACKET.findall(text):
        depth += (token in ("{", "[")) - (token in ("}", "]"))
        if depth > MAX_DEPTH:
            raise Refusal(f"The alert is nested more than {MAX_DEPTH} levels deep.")
