"""An alert's body, in whatever form it came, read into orders."""

import hashlib
import re
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

from botsvc.domain.amounts import duration
from botsvc.domain.errors import Refusal
from botsvc.domain.intents import Intent
from botsvc.signals.chat_line import read_order_line
from botsvc.signals.json_body import Fields, looks_like_json, read_json
from botsvc.signals.native import AlertOrder, read_native, read_side, refuse_placeholder
from botsvc.signals.text import decode, tidy

MAX_BYTES = 64 * 1024
MAX_ORDERS = 20
MAX_AGE = timedelta(seconds=60)
TOO_LARGE = "The alert is larger than 64 KiB."

_ORDER_LINE = re.compile(r"/?(buy|sell|long|short|close|cancel)(?: (.*))?", re.IGNORECASE)
_FENCE_OR_COMMENT = re.compile(r"^ *(?:#|//).*$|\A```(?:[a-z5]*$)?|```\Z", re.MULTILINE)
_SECRET = re.compile(
    r"""((?:secret|api[ _-]?key|token|pass(?:word|phrase)?|\bkey)[\\"'”’]{0,3}\s{0,9}[:=]\s{0,9})"""
    r"""(?:"(?:[^"\\\n]|\\.)*+"?|(?:\\"|[“”])(?:[^"”\\\n]|\\[^"])*+(?:\\?["”])?|'[^'\n]*+'?|[^\s,;}]++)""",
    re.IGNORECASE,
)
_OTHER_FORMATS = (
    (re.compile(r"order (buy|sell) @ \S{1,40} filled on", re.IGNORECASE), "TradingView's default strategy message"),
    (re.compile(r"\b(SIGNAL|SYMBOL) {0,9}=", re.IGNORECASE), "OctoBot's format"),
    (re.compile(r"^\d{6,20}, ?[a-z]+, ?\w+", re.IGNORECASE), "PineConnector's format, which carries no units"),
)


@dataclass(frozen=True)
class Alert:
    intents: tuple[Intent, ...]
    fired_at: datetime | None
    bar_closes_at: datetime | None
    signal_id: str | None
    # Equal for two deliveries of one alert.
    fingerprint: str

    def expires_at(self, received_at: datetime) -> datetime:
        return min(filter(None, (self.fired_at, self.bar_closes_at, received_at))) + MAX_AGE

    def check_time(self, now: datetime) -> None:
        """Refuses a stale entry. A stale exit passes, to be offered to the user."""
        if self.fired_at and self.fired_at > now + MAX_AGE:
            ahead = duration((self.fired_at - now).total_seconds())
            raise Refusal(f"Its fire time is {ahead} in the future. Check its time zone, and this server's clock.")
        expires_at = self.expires_at(now)
        if expires_at < now and any(intent.is_entry for intent in self.intents):
            age = duration((now - expires_at + MAX_AGE).total_seconds())
            raise Refusal(
                f"It is stale: it fired {age} ago, and the limit is {duration(MAX_AGE.total_seconds())}. "
                "If it was new, put {{timenow}} in fired_at: {{time}} is when the bar opened."
            )


def read_alert(body: bytes) -> Alert:
    """Raises nothing but a Refusal. Several orders are accepted or refused whole."""
    if len(body) > MAX_BYTES:
        raise Refusal(TOO_LARGE)
    text = tidy(decode(body))
    orders = _read_text(text)
    signal_ids = [order.signal_id for order in orders if order.signal_id]
    signal_id = "\n".join(dict.fromkeys(signal_ids)) or None
    return Alert(
        intents=tuple(order.intent for order in orders),
        fired_at=min((order.fired_at for order in orders if order.fired_at), default=None),
        bar_closes_at=min((order.bar_closes_at for order in orders if order.bar_closes_at), default=None),
        signal_id=signal_id,
        fingerprint=hashlib.sha256(f"id:{signal_id}".encode() if signal_id else f"body:{text}".encode()).hexdigest(),
    )


def without_secrets(body: bytes) -> str:
    """The body as it may be stored and shown: other bots' formats carry their passwords."""
    return _SECRET.sub(r'\1"…"', tidy(decode(body[:MAX_BYTES])))


def _read_text(text: str, unwrapped: bool = False) -> list[AlertOrder]:
    text = _FENCE_OR_COMMENT.sub("", text).strip()
    if not text:
        raise Refusal("The alert is empty. Put the order in the alert's Message box.")
    if not looks_like_json(text) or text.startswith("{{"):
        return _read_lines(text)
    try:
        document = read_json(text)
    except Refusal:
        refuse_placeholder(text)
        raise
    # A relay may wrap the whole body in one JSON string.
    if isinstance(document, str) and not unwrapped:
        return _read_text(tidy(document), unwrapped=True)
    items: list[Any] = document if type(document) is list else [document]
    _check_count(len(items))
    if not all(isinstance(item, Fields) for item in items):
        raise Refusal("The alert must be a JSON object, or a list of objects.")
    return [read_native(item) for item in items]


def _read_lines(text: str) -> list[AlertOrder]:
    refuse_placeholder(text)
    for pattern, name in _OTHER_FORMATS:
        if pattern.search(text):
            raise Refusal(f"This is {name}. This version does not read it: /hook shows a message that it does.")
    lines = [line.strip() for line in text.split("\n") if line.strip()]
    _check_count(len(lines))
    orders = []
    for number, line in enumerate(lines, start=1):
        found = _ORDER_LINE.fullmatch(line)
        if found is None:
            where = "The alert" if len(lines) == 1 else f"Line {number}"
            raise Refusal(f"{where} holds no order. Write a line like “buy BTCUSDT 0.01”, or the JSON from /hook.")
        intent = read_order_line(read_side(found[1]), found[2] or "")
        if intent.account_name is not None:
            raise Refusal("An alert cannot name an account: the hook's accounts decide where it trades.")
        orders.append(AlertOrder(intent))
    return orders


def _check_count(count: int) -> None:
    if not 1 <= count <= MAX_ORDERS:
        raise Refusal(f"An alert must hold 1 to {MAX_ORDERS} orders, not {count}.")
