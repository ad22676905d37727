"""Parses time zones and hours as people type them."""

import re
from difflib import get_close_matches
from functools import cache
from zoneinfo import available_timezones

from botsvc.domain.errors import AmbiguousInput, Refusal, listed, quoted

_OFFSET = re.compile(r"(?:utc|gmt)? ?([+-]) ?(\d{1,2})(?:[:.]?(00|15|30|45))?")
_ALIASES = {"utc": "UTC", "gmt": "UTC", "india": "Asia/Kolkata", "delhi": "Asia/Kolkata", "mumbai": "Asia/Kolkata"}
_MAX_OFFSET_HOURS = 14


def read_zone(text: str) -> str:
    """Parse a zone name, a city or a UTC offset into an IANA name, or an offset such as +05:30.

    Abbreviations other than UTC and GMT are refused as ambiguous: IST alone stands for three zones.
    """
    typed = text.lower()
    if (offset := _OFFSET.fullmatch(typed)) and int(offset[2]) <= _MAX_OFFSET_HOURS:
        return f"{offset[1]}{int(offset[2]):02}:{offset[3] or '00'}"
    if name := _zones_by_name().get(typed.replace(" ", "_")):
        return name
    suggestions = [_zones_by_name()[each] for each in get_close_matches(typed[:40], _zones_by_name(), n=2, cutoff=0.75)]
    suggestions = (
        ["Asia/Kolkata", "Europe/Dublin", "Asia/Jerusalem"] if typed == "ist" else list(dict.fromkeys(suggestions))
    )
    advice = f"Did you mean {listed(suggestions)}?" if suggestions else "Write it like Asia/Kolkata or UTC+5:30."
    raise AmbiguousInput(f"I know no one time zone called {quoted(text)}. {advice}", text, suggestions)


def read_hour(text: str) -> int:
    """Parse a whole hour, such as `20:00` or `8 pm`, into 0 to 23."""
    match = re.fullmatch(r"(\d{1,2})(?:[:.]?00)? ?(?:([ap])\.?m\.?)?", text.lower())
    if match is None or int(match[1]) > (12 if match[2] else 24):
        raise Refusal(f"Give a whole hour, such as 20:00 or 8 pm, not {quoted(text)}.")
    return int(match[1]) % 12 + 12 * (match[2] == "p") if match[2] else int(match[1]) % 24


@cache
def _zones_by_name() -> dict[str, str]:
    """Map each zone's full name, city and aliases, in lower case, to its IANA name."""
    zones = sorted(
        (name for name in available_timezones() if "/" in name and not name.startswith("Etc/")), reverse=True
    )
    return {key.lower(): name for name in zones for key in (name.rpartition("/")[2], name)} | _ALIASES
