"""Tells users and admins, directly, that the database takes no writes, which stops it cost, and when that is over.

The messages are worded here, because they must go out even if the chat handlers are not loaded.
"""

import time
from dataclasses import dataclass
from datetime import datetime

import structlog

from botsvc.common.redaction import redact
from botsvc.domain.amounts import approximate, duration, exact
from botsvc.errors import DatabaseUnavailable
from botsvc.services.base.context import ServiceContext
from botsvc.services.exits.stop_monitor import MissedStop
from botsvc.services.maintenance.readiness import Readiness
from botsvc.services.maintenance.recipients import Recipients
from botsvc.services.notifications.direct import DirectMessages

log = structlog.get_logger()

_MAX_CAUSE_LENGTH = 200
_OTHER_REPLICAS = "If another replica still reaches the database, it has taken over: /status then answers."


@dataclass
class _Outage:
    """A time in which writes fail. It ends only once they have worked for a while, so a flicker is one outage."""

    since: datetime
    # By `time.monotonic()`: the first failure, and the first success since the last failure.
    began_at: float
    working_since: float | None = None
    is_announced: bool = False


@dataclass
class _Missed:
    """A stop that could not fire, and when it was seen to be reached: first, and first and last by the timer."""

    missed: MissedStop
    reached_at: datetime
    first_seen_at: float
    last_seen_at: float
    is_told: bool = False


class OutageNotices:
    """Tries a write at intervals, and sends the messages about a database that takes none."""

    def __init__(
        self, context: ServiceContext, readiness: Readiness, recipients: Recipients, messages: DirectMessages
    ) -> None:
        self._context = context
        self._readiness = readiness
        self._recipients = recipients
        self._messages = messages
        self._outage: _Outage | None = None
        self._told: set[int] = set()
        self._missed: dict[int, _Missed] = {}

    def note_missed(self, missed: MissedStop) -> None:
        now = time.monotonic()
        self._missed.setdefault(missed.stop.id, _Missed(missed, self._context.clock(), now, now)).last_seen_at = now

    async def check(self) -> float:
        """Try a write, and send what is due. Return the seconds until the next check."""
        if cause := await self._readiness.write_failure():
            self._write_failed(cause)
        elif self._outage:
            self._write_worked(self._outage)
        await self._report_missed_stops()
        return self._context.timings.health_seconds

    def announce_stop(self) -> None:
        """Write to those who are waiting to hear that an outage is over, since the next start does not know them."""
        if self._outage and self._outage.working_since is not None:
            self._end(self._outage, self._outage.working_since)
        for user_id in self._told:
            self._messages.send(
                user_id,
                "⚠️ The bot is shutting down, and its database still takes no writes. "
                "Watch your positions on the exchange until /status answers.",
            )
        self._outage, self._told = None, set()

    def _write_failed(self, cause: str) -> None:
        now = time.monotonic()
        outage = self._outage = self._outage or _Outage(self._context.clock(), now)
        outage.working_since = None
        if now - outage.began_at < self._context.timings.outage_seconds:
            return
        if not outage.is_announced:
            outage.is_announced = True
            log.warning("the database takes no writes, so no stop can fire", reason=cause)
        admins, at_risk = self._recipients.admins, self._recipients.at_risk
        for user_id in (admins | at_risk) - self._told:
            self._told.add(user_id)
            lines = [
                f"🚨 The bot cannot trade: its database has taken no writes since {_time(outage.since)}.",
                "Stops watched by the bot cannot fire, exits and liquidation warnings wait, and alerts are refused.",
            ]
            if user_id in at_risk:
                lines.append("Watch your positions on the exchange. Stops that the exchange holds still work.")
            if user_id in admins:
                lines.append(
                    f"The cause: {redact(cause)[:_MAX_CAUSE_LENGTH].rstrip('.')}. Run botsvc doctor on the server."
                )
            self._send(user_id, *lines, "I will say when it is over.")

    def _write_worked(self, outage: _Outage) -> None:
        now = time.monotonic()
        outage.working_since = outage.working_since or now
        if not outage.is_announced:
            self._outage = None
        elif now - outage.working_since >= self._context.timings.outage_seconds:
            self._end(outage, outage.working_since)

    def _end(self, outage: _Outage, ended_at: float) -> None:
        lasted = duration(max(1, round(ended_at - outage.began_at)))
        log.info("the database takes writes again", after=lasted)
        for user_id in self._told:
            self._messages.send(
                user_id,
                f"✅ The bot's database works again, after {lasted}.\n"
                "Stops can fire, and exits go on. Alerts that were refused meanwhile are not traded. "
                "Check /stops and /positions.",
            )
        self._outage, self._told = None, set()

    async def _report_missed_stops(self) -> None:
        """Tell of each stop that cannot fire now, and of each that is still set although writes work again."""
        grace = self._context.timings.outage_seconds
        for stop_id, each in list(self._missed.items()):
            missed, is_announced = each.missed, bool(self._outage and self._outage.is_announced)
            reached = f"🚨 Your {_describe(missed)} was reached at {_time(each.reached_at)}"
            if self._outage is None and time.monotonic() - each.last_seen_at >= grace:
                try:
                    is_still_set = await self._context.db.read(missed.is_still_set)
                except DatabaseUnavailable:
                    continue
                del self._missed[stop_id]
                if is_still_set:
                    self._messages.send(
                        missed.user_id,
                        f"{reached}, while the bot's database took no writes. It has NOT fired.\n"
                        "It is still set, and fires if the price passes it again. To get out now: /close or /sell.",
                    )
            elif not each.is_told and (is_announced or each.last_seen_at - each.first_seen_at >= grace):
                each.is_told = True
                self._send(
                    missed.user_id,
                    f"{reached}, and cannot fire, because the bot's database takes no writes.",
                    "Check the position on the exchange, and close it there if you want out now. "
                    "The stop fires once the database works, if the price is still past it.",
                )

    def _send(self, user_id: int, *lines: str) -> None:
        """Send a message about a failure that other replicas may not have."""
        others = [_OTHER_REPLICAS] if self._context.timings.replicas.count > 1 else []
        self._messages.send(user_id, "\n".join([*lines, *others]))


def _describe(missed: MissedStop) -> str:
    stop, account = missed.stop, missed.account
    level = f"trailing stop at {approximate(stop.price)}" if stop.trail else f"{stop.exit.words} at {exact(stop.price)}"
    return f"{level} for the {stop.position} on {account.name} ({account.exchange_title})"


def _time(moment: datetime) -> str:
    return f"{moment:%d %b %H:%M} UTC"
