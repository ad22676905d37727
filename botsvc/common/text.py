"""Text as people save and paste it, made plain."""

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
# Joiners stay after letters outside ASCII: emoji and Indian scripts need them.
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
    """Never fails: what cannot be decoded becomes U+FFFD, which no number, market or action accepts."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    if len(data) >= 2 and (data[0] == 0) != (data[1] == 0):
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le", errors="replace")
    # Byte by byte, so that one from Windows' code page does not garble the UTF-8 around it.
    return _STRAY_BYTE.sub(
        lambda stray: stray[0].encode(errors="surrogateescape").decode("cp1252", errors="replace"),
        data.decode(errors="surrogateescape"),
    )


def clean_text(text: str) -> str:
    """Drops invisible marks, and leaves one kind of space and one kind of line end."""
    if text.isascii() and text.isprintable():
        return text.strip()
    return storable(_ODD_SPACE.sub(" ", _LINE_END.sub("\n", _INVISIBLE.sub("", text)))).strip()


def storable(text: str) -> str:
    return _UNSTORABLE.sub("\ufffd", text)


def normalize_input(text: str) -> str:
    """For words and numbers, not for prose. Full NFKC is avoided: it would turn 10² into 102."""
    if text.isascii():
        return clean_text(text)
    narrow = _FULL_WIDTH.sub(lambda found: unicodedata.normalize("NFKC", found[0]), clean_text(text))
    return narrow.translate(_DASHES_AND_JOINERS)
