"""Parses message text in Telegram's HTML mode, which rejects markup that a browser would accept."""

import re
from dataclasses import dataclass

from botsvc.sandbox.telegram.wire import ApiError, Json, bad_request

MAX_TEXT_LENGTH = 4096
_MAX_CAPTION_LENGTH = 1024

_ENTITY_TYPES = {
    "a": "text_link",
    "b": "bold",
    "blockquote": "blockquote",
    "code": "code",
    "del": "strikethrough",
    "em": "italic",
    "i": "italic",
    "ins": "underline",
    "pre": "pre",
    "s": "strikethrough",
    "span": "spoiler",
    "strike": "strikethrough",
    "strong": "bold",
    "tg-emoji": "custom_emoji",
    "tg-spoiler": "spoiler",
    "u": "underline",
}
_NAMED_CHARACTERS = {"lt": "<", "gt": ">", "amp": "&", "quot": '"'}
_REFERENCE = re.compile(r"&(?:(lt|gt|amp|quot)|#([0-9]{1,7})|#x([0-9a-fA-F]{1,6}));")
_ATTRIBUTE = re.compile(r"""\s+([\w-]+)(?:\s*=\s*(?:"([^"]*)"|'([^']*)'|([\w.-]+)))?""")
_TAG_NAME = re.compile(r"<(/?)([^\s>]*)")
_TAG_REST = re.compile(rf"(?:{_ATTRIBUTE.pattern})*\s*>")


@dataclass(frozen=True)
class Formatted:
    """Plain text and its Telegram formatting entities."""

    text: str
    entities: list[Json]


def utf16_length(text: str) -> int:
    """Return the length in UTF-16 code units, in which Telegram measures offsets. Most emoji count as two."""
    return len(text.encode("utf-16-le")) // 2


def format_text(source: str, parse_mode: str) -> Formatted:
    formatted = _format(source, parse_mode)
    if not formatted.text:
        raise bad_request("message text is empty")
    if utf16_length(formatted.text) > MAX_TEXT_LENGTH:
        raise bad_request("message is too long")
    return formatted


def format_caption(source: str, parse_mode: str) -> Formatted:
    formatted = _format(source, parse_mode)
    if utf16_length(formatted.text) > _MAX_CAPTION_LENGTH:
        raise bad_request("message caption is too long")
    return formatted


def unparsable(reason: str) -> ApiError:
    return bad_request(f"can't parse entities: {reason}")


def _format(source: str, parse_mode: str) -> Formatted:
    if parse_mode.lower() not in {"", "html"}:
        raise bad_request("unsupported parse_mode")
    return _trimmed(_parse_html(source) if parse_mode else Formatted(source, []))


def _parse_html(source: str) -> Formatted:
    text = ""
    entities: list[Json] = []
    open_tags: list[tuple[str, Json]] = []
    position = 0
    while tag := _TAG_NAME.search(source, position):
        text += _unescape(source[position : tag.start()])
        closing, name = tag[1], tag[2].lower()
        where = f"at byte offset {len(source[: tag.start()].encode())}"
        if not closing and name not in _ENTITY_TYPES:
            raise unparsable(f'Unsupported start tag "{name}" {where}')
        rest = _TAG_REST.match(source, tag.end())
        if rest is None:
            raise unparsable(f"Unclosed {'end' if closing else 'start'} tag {where}")
        if closing:
            if not open_tags:
                raise unparsable(f"Unexpected end tag {where}")
            expected, entity = open_tags.pop()
            if name != expected:
                raise unparsable(f'Unmatched end tag {where}, expected "</{expected}>", found "</{name}>"')
            entity["length"] = utf16_length(text) - entity["offset"]
        else:
            entity = _entity(name, rest[0], where) | {"offset": utf16_length(text)}
            entities.append(entity)
            open_tags.append((name, entity))
        position = rest.end()
    if open_tags:
        raise unparsable(f'Can\'t find end tag corresponding to start tag "{open_tags[-1][0]}"')
    return Formatted(text + _unescape(source[position:]), entities)


def _entity(tag: str, attribute_text: str, where: str) -> Json:
    attributes = {name: _unescape("".join(value)) for name, *value in _ATTRIBUTE.findall(attribute_text)}
    if tag == "span" and attributes.get("class") != "tg-spoiler":
        raise unparsable(f'Tag "span" must have class "tg-spoiler" {where}')
    entity: Json = {"type": _ENTITY_TYPES[tag]}
    if tag == "a":
        entity["url"] = attributes.get("href", "")
    return entity


def _unescape(text: str) -> str:
    """Decode numeric character references, and the four named ones that Telegram knows.

    Any other reference, like a bare ampersand, is shown as written.
    """

    def character(reference: re.Match[str]) -> str:
        name, decimal, hexadecimal = reference.groups()
        if name:
            return _NAMED_CHARACTERS[name]
        code = int(decimal) if decimal else int(hexadecimal, 16)
        return chr(code) if 0 < code < 0xD800 or 0xDFFF < code <= 0x10FFFF else reference[0]

    return _REFERENCE.sub(character, text)


def _trimmed(formatted: Formatted) -> Formatted:
    text = formatted.text.strip()
    shift = len(formatted.text) - len(formatted.text.lstrip())
    entities = []
    for entity in formatted.entities:
        start = max(entity["offset"] - shift, 0)
        end = min(entity["offset"] + entity["length"] - shift, utf16_length(text))
        if end > start:
            entities.append(entity | {"offset": start, "length": end - start})
    return Formatted(text, entities)
