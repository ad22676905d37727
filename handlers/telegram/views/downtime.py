"""Renders the warning that the service is stopping, and the report of how long it was down."""

from collections.abc import Sequence
from datetime import tzinfo

from aiogram.utils.formatting import Bold, Text

from botsvc.domain.amounts import approximate, duration, exact
from botsvc.domain.downtime import Crossing, WatchedStop
from botsvc.domain.events import ServiceStopping, ServiceWasDown
from botsvc.domain.preferences import Preferences
from handlers.telegram.screen import Node, Screen
from handlers.telegram.views import phrases

_MAX_LISTED = 15


def stopping(event: ServiceStopping) -> Screen:
    at_risk = (
        [
            "These stops are watched by the bot, and cannot fire until it is back:",
            *_shortened([f"• {_describe(stop)}" for stop in event.stops]),
        ]
        if event.stops
        else ["Your positions get no liquidation warning or rescue until it is back, and exits under way wait."]
    )
    return Screen(
        [
            Text("⚠️ ", Bold("The bot is shutting down.")),
            *at_risk,
            "A restart is over in moments: /status answers once it is. Until then, watch them on the exchange.",
        ]
    )


def was_down(event: ServiceWasDown) -> Screen:
    """Report how long the service was down, and what happened at each stop, those that were crossed first."""
    zone = Preferences(zone=event.zone).time_zone
    since, until = event.since.astimezone(zone), event.until.astimezone(zone)
    stops = sorted(event.stops, key=lambda stop: list(Crossing).index(stop.crossing))
    any_crossed = any(stop.crossed_at for stop in stops)
    lines: list[Node] = [
        Text(
            "🚨 " if any_crossed else "⚠️ ",
            Bold(f"The bot was down for {duration((event.until - event.since).total_seconds())}"),
            f", from {since:%d %b %H:%M} to {until:%d %b %H:%M} {phrases.zone(event.zone)}.",
        ),
    ]
    if not stops:
        return Screen([*lines, "In that time it took no alert, and guarded no position. Check /status and /positions."])
    lines += [
        "Stops that are watched by the bot could not fire in that time:",
        *_shortened([f"• {_describe(stop)}: {_outcome(stop, zone)}." for stop in stops]),
        "They are watched again. A stop fires if the price is past it now, but not for a move that has reversed.",
    ]
    return Screen([*lines, "Check /stops and /positions."])


def _describe(stop: WatchedStop) -> str:
    level = (
        f"trailing stop of {exact(stop.trail)}% at {approximate(stop.price)}"
        if stop.trail
        else phrases.exits({stop.exit: stop.price})
    )
    return f"{stop.position}, {phrases.account(stop.account)}, {level}"


def _outcome(stop: WatchedStop, zone: tzinfo) -> str:
    if stop.crossed_at is None or stop.furthest is None:
        return "not crossed" if stop.crossing is Crossing.NOT_CROSSED else "no price history to check it against"
    crossed = "crossed" if stop.crossing is Crossing.CROSSED else "possibly crossed"
    return (
        f"{crossed} at about {stop.crossed_at.astimezone(zone):%d %b %H:%M}, "
        f"with a {'low' if stop.is_below else 'high'} of {exact(stop.furthest)}"
    )


def _shortened(lines: Sequence[str]) -> list[str]:
    more = [f"… and {len(lines) - _MAX_LISTED} more."] if len(lines) > _MAX_LISTED else []
    return [*lines[:_MAX_LISTED], *more]
