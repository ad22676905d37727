"""The arguments of /guard and /notify."""

import re
from dataclasses import replace

from botsvc.domain.amounts import CENT, round_down
from botsvc.domain.errors import Refusal, listed, quoted
from botsvc.domain.preferences import NotificationCategory, NotificationMode, Preferences, RescueMode
from botsvc.parsing.numbers import read_price

_MOST_STEPS = 5
_LOWEST_STEP, _HIGHEST_STEP = 10, 95
_GUARD = re.compile(
    r"(?:rescue )?(?:(?P<off>off)|(?P<reduce>reduce)|top[ -]?up (?P<cap>.+))|(?:steps )?(?P<steps>[\d%,;/ ]+)",
    re.IGNORECASE,
)


def read_guard(arguments: str, preferences: Preferences) -> Preferences:
    found = _GUARD.fullmatch(" ".join(arguments.split()))
    if found is None:
        raise Refusal("Write /guard steps 50 75 90, /guard topup 100, /guard reduce or /guard rescue off.")
    if found["steps"]:
        steps = tuple(sorted({int(number[:9]) for number in re.findall(r"\d+", found["steps"])}))
        if not (0 < len(steps) <= _MOST_STEPS and steps[0] >= _LOWEST_STEP and steps[-1] <= _HIGHEST_STEP):
            raise Refusal(
                f"Give 1 to {_MOST_STEPS} steps, each a whole percentage from {_LOWEST_STEP} to {_HIGHEST_STEP}."
            )
        return replace(preferences, steps=steps)
    if found["cap"]:
        cap = read_price(found["cap"], "daily cap")
        if cap.unit not in (None, "USDT", "$"):
            raise Refusal("Give the daily cap in USDT. Margin in another currency is converted.")
        return replace(preferences, rescue=RescueMode.TOP_UP, daily_cap=round_down(cap.amount, CENT))
    return replace(preferences, rescue=RescueMode.REDUCE if found["reduce"] else RescueMode.OFF)


def read_notify(words: list[str]) -> tuple[NotificationCategory, NotificationMode | None]:
    subject = next((each for each in NotificationCategory if words[0].lower() in (each, each.removesuffix("s"))), None)
    if subject is None:
        raise Refusal(
            f"There is no kind of message called {quoted(words[0])}. "
            f"There are {listed(list(NotificationCategory), 'and')}."
        )
    if len(words) == 1:
        return subject, None
    if len(words) > 2 or words[1].lower() not in tuple(NotificationMode):
        raise Refusal(f"After “{subject}” comes {listed(list(NotificationMode))}.")
    return subject, NotificationMode(words[1].lower())
