"""Time zones and hours as people type them."""

import re
from difflib import get_close_matches
from functools import cache
from zoneinfo import available_timezones

from botsvc.domain.errors import AmbiguousInput, Refusal, listed, quoted

_OFFSET = re.compile(r"(?:utc|gmt)? ?([+-]) ?(\d{1,2})(?:[:.]?(00|15|30|45))?")
_COMMON = {"utc": "UTC", "gmt": "UTC", "india": "Asia/Kolkata", "delhi": "Asia/Kolkata", "mumbai": "Asia/Kolkata"}
_WIDEST_OFFSET_HOURS = 14


def read_zone(text: str) -> str:
    """An IANA name, or an offset such as +05:30. An abbreviation is refused: IST is three zones."""
    typed = text.lower()
    if (offset := _OFFSET.fullmatch(typed)) and int(offset[2]) <= _WIDEST_OFFSET_HOURS:
        return f"{offset[1]}{int(offset[2]):02}:{offset[3] or '00'}"
    if name := _names().get(typed.replace(" ", "_")):
        return name
    near = [_names()[each] for each in get_close_matches(typed[:40], _names(), n=2, cutoff=0.75)]
    near = ["Asia/Kolkata", "Europe/Dublin", "Asia/Jerusalem"] if typed == "ist" else list(dict.fromkeys(near))
    advice = f"Did you mean {listed(near)}?" if near else "Write it like Asia/Kolkata or UTC+5:30."
    raise AmbiguousInput(f"I know no one time zone called {quoted(text)}. {advice}", text, near)


def read_hour(text: str) -> int:
    found = re.fullmatch(r"(\d{1,2})(?:[:.]?00)? ?(?:([ap])\.?m\.?)?", text.lower())
    if found is None or int(found[1]) > (12 if found[2] else 24):
        raise Refusal(f"Give a whole hour, such as 20:00 or 8 pm, not {quoted(text)}.")
    return int(found[1]) % 12 + 12 * (found[2] == "p") if found[2] else int(found[1]) % 24


@cache
def _names() -> dict[str, str]:
    zones = sorted(
        (name for name in available_timezones() if "/" in name and not name.startswith("Etc/")), reverse=True
    )
    return {key.lower(): name for name in zones for key in (name.rpartition("/")[2], name)} | _COMMON
