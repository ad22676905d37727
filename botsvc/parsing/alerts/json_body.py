"""Parses an alert's JSON: strictly if possible, and otherwise leniently, to allow for pasted text."""

import json
import re
from typing import Any

from botsvc.domain.errors import Refusal
from botsvc.parsing.alerts.lenient_json import to_strict_json

MAX_DEPTH = 20
# The lenient reading is slower, and pasted alerts are short.
_MAX_LENIENT_LENGTH = 4096

_CURLY = str.maketrans("“”„‟«»″‘’", '"""""""\'\'')
_STRING_OR_BRACKET = re.compile(r'"(?:[^"\\]|\\.)*+"?|[\[\]{}]', re.DOTALL)


class Fields(list[tuple[str, Any]]):
    """A JSON object as a list of (key, value) pairs, so that duplicate keys can be detected."""


_DECODER = json.JSONDecoder(object_pairs_hook=Fields, parse_float=str, parse_int=str, parse_constant=str, strict=False)


def looks_like_json(text: str) -> bool:
    return text[:1] in "{[\"'“„«‘｛"


def read_json(text: str) -> Any:
    """Parse JSON, falling back to JSON5, or raise a Refusal.

    Objects are returned as Fields. Numbers stay as text, so that none passes through a float.
    """
    _check_depth(text)
    try:
        return _DECODER.decode(text)
    except json.JSONDecodeError as error:
        problem = f"{error.msg.removesuffix(' at').lower()} at line {error.lineno}, column {error.colno}"

    if len(text) <= _MAX_LENIENT_LENGTH:
        # Curly quotes may be part of a note, so they are straightened only if parsing fails with them.
        for attempt in dict.fromkeys((text, text.translate(_CURLY))):
            braced = attempt if attempt[0] in "{[" else "{" + attempt + "\n}"
            try:
                return _DECODER.decode(to_strict_json(braced))
            except (ValueError, RecursionError):
                continue
    raise Refusal(f"The alert looks like JSON but is broken: {problem}. Check its quotes, commas and braces.")


def _check_depth(text: str) -> None:
    depth = 0
    for token in _STRING_OR_BRACKET.findall(text):
        depth += (token in ("{", "[")) - (token in ("}", "]"))
        if depth > MAX_DEPTH:
            raise Refusal(f"The alert is nested more than {MAX_DEPTH} levels deep.")
