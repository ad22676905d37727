"""Parses the arguments of /guard and /notify."""

import re
from dataclasses import replace

from botsvc.domain.amounts import CENT, round_down
from botsvc.domain.errors import Refusal, listed, quoted
from botsvc.domain.preferences import NotificationCategory, NotificationMode, Preferences, RescueMode
from botsvc.parsing.numbers import read_price

_MAX_STEPS = 5
_LOWEST_STEP, _HIGHEST_STEP = 10, 95
_GUARD = re.compile(
    r"(?:rescue )?(?:(?P<off>off)|(?P<reduce>reduce)|top[ -]?up (?P<cap>.+))|(?:steps )?(?P<steps>[\d%,;/ ]+)",
    re.IGNORECASE,
)


def read_guard(arguments: str, preferences: Preferences) -> Preferences:
    """Return the preferences with the warning steps or the rescue mode changed by /guard's arguments."""
    match = _GUARD.fullmatch(" ".join(arguments.split()))
    if match is None:
        raise Refusal("Write /guard steps 50 75 90, /guard topup 100, /guard reduce or /guard rescue off.")
    if match["steps"]:
        steps = tuple(sorted({int(number[:9]) for number in re.findall(r"\d+", match["steps"])}))
        if not (0 < len(steps) <= _MAX_STEPS and steps[0] >= _LOWEST_STEP and steps[-1] <= _HIGHEST_STEP):
            raise Refusal(
                f"Give 1 to {_MAX_STEPS} steps, each a whole percentage from {_LOWEST_STEP} to {_HIGHEST_STEP}."
            )
        return replace(preferences, steps=steps)
    if match["cap"]:
        cap = read_price(match["cap"], "daily cap")
        if cap.unit not in (None, "USDT", "$"):
            raise Refusal("Give the daily cap in USDT. Margin in another currency is converted.")
        return replace(preferences, rescue=RescueMode.TOP_UP, daily_cap=round_down(cap.amount, CENT))
    return replace(preferences, rescue=RescueMode.REDUCE if match["reduce"] else RescueMode.OFF)


def read_notify(words: list[str]) -> tuple[NotificationCategory, NotificationMode | None]:
    """Parse /notify's arguments into a category, and its new mode if one is given."""
    category = next((each for each in NotificationCategory if words[0].lower() in (each, each.removesuffix("s"))), None)
    if category is None:
        raise Refusal(
            f"There is no kind of message called {quoted(words[0])}. "
            f"There are {listed(list(NotificationCategory), 'and')}."
        )
    if len(words) == 1:
        return category, None
    if len(words) > 2 or words[1].lower() not in tuple(NotificationMode):
        raise Refusal(f"After “{category}” comes {listed(list(NotificationMode))}.")
    return category, NotificationMode(words[1].lower())
