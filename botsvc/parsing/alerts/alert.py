"""Parses an alert's body, in any supported format, and checks whether the alert is still fresh."""

import hashlib
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Any

from botsvc.common.text import clean_text, decode
from botsvc.domain.amounts import duration
from botsvc.domain.errors import Refusal
from botsvc.domain.hook_rules import HookRules
from botsvc.domain.signals import Signal
from botsvc.parsing.alerts.dialects import lines, octobot, openalgo, strategy_message, three_commas, traderspost
from botsvc.parsing.alerts.dialects.alert_order import AlertOrder
from botsvc.parsing.alerts.dialects.field_values import MAX_FIELDS, refuse_placeholder
from botsvc.parsing.alerts.dialects.native import read_native
from botsvc.parsing.alerts.json_body import Fields, looks_like_json, read_json

MAX_BYTES = 64 * 1024
MAX_ORDERS = 20
# How far ahead of our clock a fire time may be.
_MAX_CLOCK_SKEW = timedelta(seconds=60)
TOO_LARGE = "The alert is larger than 64 KiB."

_FENCE_OR_COMMENT = re.compile(r"^ *(?:#|//)(?!.* filled on ).*$|\A```(?:[a-z5]*$)?|```\Z", re.MULTILINE)
_QUOTES = "\"'“”„‟«»″‘’"
_SECRET = re.compile(
    r"((?:secret|api[ _-]?key|token|pass(?:word|phrase)?|(?:\b|_)(?:key|auth))[\w-]{0,20}+"
    rf"(?:[\\{_QUOTES}]{{0,3}}\s{{0,9}}[:=]\s{{0,9}}|\"\s{{1,9}}(?=\")))"
    r"""(?:"(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?|"""
    rf"\\?[{_QUOTES}](?:[^{_QUOTES}\\\n]|\\[^\"])*+(?:\\?[{_QUOTES}])?|[^\s,;}}]++)",
    re.IGNORECASE,
)
_PINECONNECTOR_LICENCE = re.compile(r"^\d{6,20}(?=, ?[a-z])", re.IGNORECASE | re.MULTILINE)
# These formats show in their first lines, and searching a long body for them is slow.
_RECOGNISED_WITHIN = 2000
_UNSUPPORTED_FORMATS = (
    (re.compile(r"^\d{6,20}, ?[a-z]+, ?\w+", re.IGNORECASE), "PineConnector's format, which carries no units"),
    (re.compile(r"(?:^|\s)(?:e|s)=\S{1,40} .{0,200}\b(?:b|q|c)=", re.IGNORECASE), "an Autoview script"),
    (re.compile(r"^\w{1,40}\(\S{1,40}\) ?\{", re.MULTILINE), "an Alertatron script"),
)


@dataclass(frozen=True)
class Alert:
    """A parsed alert: its signals, and what is needed to detect that it is stale or a duplicate."""

    signals: tuple[Signal, ...]
    fired_at: datetime | None
    bar_closes_at: datetime | None
    signal_id: str | None
    # Equal for two deliveries of one alert.
    fingerprint: str
    # The alert's own time limits, in the formats that have them.
    max_age: timedelta | None
    deadline: datetime | None

    def under(self, rules: HookRules) -> "Alert":
        """Return the alert with a hook's rules applied. The alert's own maximum age overrides the hook's."""
        max_age = self.max_age or timedelta(seconds=rules.max_age_seconds)
        return replace(self, signals=tuple(map(rules.applied_to, self.signals)), max_age=max_age)

    def expires_at(self, received_at: datetime) -> datetime:
        """Return when the alert goes stale: `max_age` after its earliest known time, or at its deadline if sooner."""
        started_at = min(filter(None, (self.fired_at, self.bar_closes_at, received_at)))
        return min(filter(None, (started_at + (self.max_age or timedelta()), self.deadline)))

    def objection(self, now: datetime) -> str | None:
        """Return why the alert may not open or grow a position, or None if it may.

        Raise a Refusal if its fire time is too far in the future.
        """
        flaws = (each.flaw for each in self.signals if each.may_enter)
        return self._staleness(now) or next(filter(None, flaws), None)

    def _staleness(self, now: datetime) -> str | None:
        if self.fired_at and self.fired_at > now + _MAX_CLOCK_SKEW:
            ahead = duration((self.fired_at - now).total_seconds())
            raise Refusal(f"Its fire time is {ahead} in the future. Check its time zone, and this server's clock.")
        if self.deadline and self.deadline < now:
            return f"It expired {duration((now - self.deadline).total_seconds())} ago."
        if self.expires_at(now) >= now:
            return None
        limit = (self.max_age or timedelta()).total_seconds()
        age = duration((now - self.expires_at(now)).total_seconds() + limit)
        return (
            f"It is stale: it fired {age} ago, and the limit is {duration(limit)}. "
            "If it was new, put {{timenow}} in fired_at: {{time}} is when the bar opened."
        )

    def require_exit(self, objection: str | None, has_something_to_exit: Callable[[Signal], bool]) -> None:
        """Raise the objection as a Refusal, unless one of the signals can act as an exit.

        An objection blocks only entries, so an alert that holds an exit goes ahead.
        """
        if objection and not any(not each.may_enter or has_something_to_exit(each) for each in self.signals):
            raise Refusal(objection)


def read_alert(body: bytes) -> Alert:
    """Parse an alert's body.

    The only exception raised is Refusal. An alert with several orders is accepted or refused as a whole.
    """
    if len(body) > MAX_BYTES:
        raise Refusal(TOO_LARGE)
    text = clean_text(decode(body))
    orders = _read_text(text)
    signal_id = "\n".join(dict.fromkeys(order.signal_id for order in orders if order.signal_id)) or None
    return Alert(
        signals=tuple(order.signal for order in orders),
        fired_at=min((order.fired_at for order in orders if order.fired_at), default=None),
        bar_closes_at=min((order.bar_closes_at for order in orders if order.bar_closes_at), default=None),
        signal_id=signal_id,
        fingerprint=fingerprint(f"id:{signal_id}" if signal_id else f"body:{text}"),
        max_age=min((order.max_age for order in orders if order.max_age), default=None),
        deadline=min((order.expires_at for order in orders if order.expires_at), default=None),
    )


def fingerprint(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def without_secrets(body: bytes) -> str:
    """Return the body as text that is safe to store and show, since other bots' formats carry passwords."""
    return _PINECONNECTOR_LICENCE.sub("…", _SECRET.sub(r'\1"…"', clean_text(decode(body[:MAX_BYTES]))))


def _read_text(text: str, unwrapped: bool = False) -> list[AlertOrder]:
    """Parse a body as JSON or as plain text. `unwrapped` means that it came out of a JSON string."""
    text = _FENCE_OR_COMMENT.sub("", text).strip()
    if not text:
        raise Refusal("The alert is empty. Put the order in the alert's Message box.")
    # A strategy's name comes first in its message, and may begin like JSON.
    if not looks_like_json(text) or text.startswith("{{") or (strategy_message.matches(text) and text[-1] not in '}]"'):
        return _read_lines(text)
    try:
        document = read_json(text)
    except Refusal:
        refuse_placeholder(text)
        raise
    # A relay may wrap the whole body in one JSON string.
    if isinstance(document, str) and not unwrapped:
        return _read_text(clean_text(document), unwrapped=True)
    items: list[Any] = document if type(document) is list else [document]
    _check_count(len(items))
    if not all(isinstance(item, Fields) for item in items):
        raise Refusal("The alert must be a JSON object, or a list of objects.")
    return [_read_object(item) for item in items]


def _read_object(pairs: Fields) -> AlertOrder:
    """Parse one JSON object in the dialect that recognises it, or else in the native format."""
    if len(pairs) > MAX_FIELDS:
        raise Refusal(f"The alert has more than {MAX_FIELDS} fields.")
    for dialect in (three_commas, openalgo, traderspost):
        if dialect.matches(pairs):
            order: AlertOrder = dialect.read(pairs)
            return order
    return read_native(pairs)


def _read_lines(text: str) -> list[AlertOrder]:
    """Parse a body that is not JSON: a strategy message, OctoBot's format, or one chat command on each line."""
    refuse_placeholder(text)
    if strategy_message.matches(text):
        return [strategy_message.read(text)]
    if octobot.matches(text):
        return [octobot.read(text)]
    for pattern, name in _UNSUPPORTED_FORMATS:
        if pattern.search(text, endpos=_RECOGNISED_WITHIN):
            raise Refusal(f"This is {name}. I do not read it: /hook shows a message that I do.")
    order_lines = [line.strip() for line in text.split("\n") if line.strip()]
    _check_count(len(order_lines))
    return [
        lines.read(line, f"Line {number}" if len(order_lines) > 1 else "The alert")
        for number, line in enumerate(order_lines, 1)
    ]


def _check_count(count: int) -> None:
    if not 1 <= count <= MAX_ORDERS:
        raise Refusal(f"An alert must hold 1 to {MAX_ORDERS} orders, not {count}.")
