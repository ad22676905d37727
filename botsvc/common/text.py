"""Decodes and normalises text that people have saved, typed or pasted."""

import codecs
import re
import unicodedata

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Zero-width joiners are kept after characters from U+0600 up, because emoji and Indian scripts need them.
_INVISIBLE = re.compile(
    "[\u00ad\u200b\u200e\u200f\u202a-\u202e\u2060-\u2069\ufeff\x1a]|(?<![\u0600-\U0010ffff])[\u200c\u200d]+"
)
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_ODD_SPACE = re.compile(r"[^\S\n]")
_LINE_END = re.compile("\r\n?|[\x85\u2028\u2029]")
_DASHES_AND_JOINERS = str.maketrans(dict.fromkeys("‐‑‒–—−", "-") | dict.fromkeys("\u200c\u200d", ""))
_FULL_WIDTH = re.compile("[\uff01-\uff5e]")
_UNSTORABLE = re.compile("[\x00\ud800-\udfff]")


def decode(data: bytes) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or Windows-1252 text, detecting the encoding.

    This never fails. Undecodable bytes become U+FFFD, which no number, market or action accepts.
    """
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    if len(data) >= 2 and (data[0] == 0) != (data[1] == 0):
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le", errors="replace")
    # Fall back byte by byte, so that one Windows-1252 byte does not garble the UTF-8 around it.
    return _STRAY_BYTE.sub(
        lambda stray: stray[0].encode(errors="surrogateescape").decode("cp1252", errors="replace"),
        data.decode(errors="surrogateescape"),
    )


def clean_text(text: str) -> str:
    """Remove invisible characters, normalise spaces and line endings, and strip both ends."""
    if text.isascii() and text.isprintable():
        return text.strip()
    return storable(_ODD_SPACE.sub(" ", _LINE_END.sub("\n", _INVISIBLE.sub("", text)))).strip()


def storable(text: str) -> str:
    """Replace the NULs and lone surrogates that a database cannot store with U+FFFD."""
    return _UNSTORABLE.sub("\ufffd", text)


def normalize_input(text: str) -> str:
    """Clean text like `clean_text`, and also convert dashes and full-width characters to ASCII.

    Use it for keywords and numbers, not for prose. Full NFKC is avoided, because it would turn 10² into 102.
    """
    if text.isascii():
        return clean_text(text)
    narrow = _FULL_WIDTH.sub(lambda found: unicodedata.normalize("NFKC", found[0]), clean_text(text))
    return narrow.translate(_DASHES_AND_JOINERS)
