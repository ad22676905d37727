"""Rewrites JSON5 as strict JSON, in one pass.

The json5 package takes half a second for 4 KB, during which no stop could fire. The tests compare the two.
"""

import json
import re

_TOKEN = re.compile(
    r"""(?P<space>[\s\ufeff]+|//[^\n\r\u2028\u2029]*|/\*.*?\*/)
    |(?P<string>"(?:[^"\\]|\\.)*+"|'(?:[^'\\]|\\.)*+')
    |(?P<punctuation>[\[\]{}:,])
    |(?P<word>[^\s\ufeff\[\]{}:,"'/]+)
    |(?P<other>.)""",
    re.VERBOSE | re.DOTALL,
)
_NUMBER = re.compile(
    r"[+-]?(?:Infinity|NaN|0[xX][0-9a-fA-F]+|(?:(?:0|[1-9][0-9]*)(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
)
_ESCAPE = re.compile(r"\\(?:u([0-9a-fA-F]{4})|x([0-9a-fA-F]{2})|(0(?![0-9])|\r\n|[^0-9ux])|.?)", re.DOTALL)
_ESCAPED = {"b": "\b", "f": "\f", "n": "\n", "r": "\r", "t": "\t", "v": "\v", "0": "\0"}
# A backslash at the end of a line joins it to the next.
_ESCAPED |= dict.fromkeys(("\n", "\r", "\r\n", "\u2028", "\u2029"), "")


def to_strict_json(text: str) -> str:
    """Return JSON5 text as strict JSON, with each number as a string. Raise ValueError for a token that is not JSON5.

    The order of the tokens is left for the JSON parser to check.
    """
    tokens = []
    for found in _TOKEN.finditer(text):
        if found.lastgroup == "other":
            raise ValueError("a string or a comment is not closed")
        if found.lastgroup != "space":
            tokens.append(found[0])
    padded = ["", *tokens, ""]
    return "".join(map(_rewrite, padded, tokens, padded[2:]))


def _rewrite(previous: str, token: str, following: str) -> str:
    if token == ",":
        is_trailing = following in ("]", "}") and previous not in ("[", "{", ",")
        return "" if is_trailing else token
    if token in ("[", "]", "{", "}", ":"):
        return token
    if token[0] in "\"'":
        return json.dumps(_unescaped(token[1:-1]))
    if following == ":":
        if not (key := _unescaped(token)).replace("$", "_").isidentifier():
            raise ValueError("a key needs quotes")
        return json.dumps(key)
    if token in ("true", "false", "null"):
        return token
    if not _NUMBER.fullmatch(token):
        raise ValueError("a value needs quotes")
    return json.dumps(token.removeprefix("+"))


def _unescaped(text: str) -> str:
    def replace(found: re.Match[str]) -> str:
        if code := found[1] or found[2]:
            return chr(int(code, 16))
        if found[3] is None:
            raise ValueError("an escape is not valid")
        return _ESCAPED.get(found[3], found[3])

    return _ESCAPE.sub(replace, text)
