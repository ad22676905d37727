"""Turns the alert builder's form into an alert's text, validating each value with the alert parser's own readers."""

import json
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from botsvc.common.text import clean_text, normalize_input
from botsvc.domain.amounts import plain
from botsvc.domain.errors import Refusal
from botsvc.domain.hook_rules import HookRules
from botsvc.domain.markets import MarketKind
from botsvc.parsing.chat.orders import read_leverage
from botsvc.parsing.market_names import read_market
from botsvc.parsing.numbers import percentage, read_level, read_number, read_trail

MAX_NOTE_LENGTH = 200
# The choice to give no size, which means the hook's default for an entry, and everything for a close.
UNSIZED = "none"
FOLLOW = "follow"

_NUMBER_PLACEHOLDER = re.compile(r"\{\{(?:plot_\d{1,2}|open|high|low|close|strategy\.order\.(?:contracts|price))\}\}")
_STOP_FIELDS = ("stop_loss", "take_profit", "trail")
_AMOUNT_SIZES = {"quote": "A value, such as USDT", "quantity": "Coins"}
_SELL_SIZES = _AMOUNT_SIZES | {"percent": "A share of the holding", UNSIZED: "The hook's default, or all"}
_ENTRY_SIZES = _AMOUNT_SIZES | {
    "percent": "A share of what is free",
    "risk": "The value to lose at the stop",
    UNSIZED: "The hook's default size",
}
_CLOSE_SIZES = {UNSIZED: "All of the position", "percent": "A share of the position"} | _AMOUNT_SIZES


@dataclass(frozen=True)
class ActionSpec:
    """An action that the builder offers, and the inputs that it takes."""

    label: str
    meaning: str
    # The label of each way to give the size, and the other form fields that the action takes.
    sizes: Mapping[str, str]
    fields: tuple[str, ...]


_LEVERAGED_FIELDS = ("limit_price", "leverage", *_STOP_FIELDS)
ACTIONS = {
    "buy": ActionSpec("Buy", "Buys on spot. On a .P chart it goes long.", _ENTRY_SIZES, ("limit_price", *_STOP_FIELDS)),
    "sell": ActionSpec("Sell", "Sells what the hook bought, or shrinks a long.", _SELL_SIZES, ("limit_price",)),
    "long": ActionSpec("Long", "On the perpetual: closes a short, then opens a long.", _ENTRY_SIZES, _LEVERAGED_FIELDS),
    "short": ActionSpec(
        "Short", "On the perpetual: closes a long, then opens a short.", _ENTRY_SIZES, _LEVERAGED_FIELDS
    ),
    "close": ActionSpec("Close", "Shrinks or ends the position, and never opens one.", _CLOSE_SIZES, ("limit_price",)),
    "close_long": ActionSpec("Close long", "Closes a long, and leaves a short alone.", _CLOSE_SIZES, ("limit_price",)),
    "close_short": ActionSpec(
        "Close short", "Closes a short, and leaves a long alone.", _CLOSE_SIZES, ("limit_price",)
    ),
    "cancel": ActionSpec("Cancel", "Cancels the hook's own open orders in the market.", {}, ()),
    FOLLOW: ActionSpec(
        "Follow a strategy",
        "For a strategy's alert. Your position follows its own, also when an alert is late or lost.",
        {},
        ("leverage", *_STOP_FIELDS),
    ),
}
_STRATEGY = {
    "position": "{{strategy.position_size}}",
    "prev_market_position": "{{strategy.prev_market_position}}",
    "prev_market_position_size": "{{strategy.prev_market_position_size}}",
}


@dataclass(frozen=True)
class Draft:
    """The alert's text for a form, or the form's errors."""

    action: str
    # Empty for an action that has no size.
    size: str
    # Keyed by form field. `text` is None if there are any errors.
    errors: dict[str, str]
    text: str | None


def build(form: Mapping[str, str], rules: HookRules) -> Draft:
    """Validate the form, and build the alert as JSON. An unknown action or size falls back to the first one."""
    action = form.get("action", "") if form.get("action") in ACTIONS else next(iter(ACTIONS))
    spec = ACTIONS[action]
    size = form.get("size", "") if form.get("size") in spec.sizes else next(iter(spec.sizes), "")
    message = {"symbol": "{{ticker}}"} | _STRATEGY if action == FOLLOW else {"action": action, "symbol": "{{ticker}}"}
    errors: dict[str, str] = {}

    def copy_field(field: str, name: str) -> None:
        try:
            if typed := clean_text(form.get(field, "")):
                takes_placeholder = name not in ("symbol", "note", "leverage", "trail")
                is_placeholder = takes_placeholder and _NUMBER_PLACEHOLDER.fullmatch(typed)
                message[name] = typed if is_placeholder else _READERS[name](typed)
        except Refusal as refusal:
            errors[field] = str(refusal)

    copy_field("symbol", "symbol")
    if size not in ("", UNSIZED):
        copy_field("amount", size)
        if size not in message:
            errors.setdefault("amount", "Give an amount, such as 0.01.")
    for field in (*spec.fields, "note"):
        copy_field(field, field)

    if size == "risk" and not {"stop_loss", "trail"} & (message.keys() | errors.keys()):
        errors["stop_loss"] = "A risk is the loss at the stop, so it needs a stop-loss."
    if size == UNSIZED and spec.sizes is _ENTRY_SIZES and rules.default_size is None:
        errors["size"] = "The hook has no default size. Choose another size, or set one in the chat under /hook."
    message |= {} if action == "cancel" else {"price": "{{close}}"}
    text = json.dumps(message | {"fired_at": "{{timenow}}"}, ensure_ascii=False, indent=2)
    return Draft(action, size, errors, None if errors else text)


def _symbol(typed: str) -> str:
    market = read_market(typed)
    # Keep the separator, since only the exchange's market list can show where a joined name divides.
    letters = f"{market.base}/{market.letters.removeprefix(market.base)}" if market.base else market.letters
    return letters + ".P" * (market.kind is MarketKind.PERPETUAL)


def _number(what: str) -> Callable[[str], str]:
    return lambda typed: plain(read_number(typed, what))


def _percent(typed: str) -> str:
    return plain(percentage(read_number(normalize_input(typed).removesuffix("%"), "percentage"), "percentage").amount)


def _level(what: str) -> Callable[[str], str]:
    def read(typed: str) -> str:
        level = read_level(typed, what)
        return plain(level.amount) + "%" * level.is_percent

    return read


def _note(typed: str) -> str:
    note = " ".join(typed.split())
    if len(note) > MAX_NOTE_LENGTH:
        raise Refusal(f"A note can have {MAX_NOTE_LENGTH} characters, and this has {len(note)}.")
    return note


_READERS: dict[str, Callable[[str], str]] = {
    "symbol": _symbol,
    "quantity": _number("amount"),
    "quote": _number("value"),
    "risk": _number("risk"),
    "percent": _percent,
    "limit_price": _number("limit price"),
    "leverage": lambda typed: plain(read_leverage(typed)),
    "stop_loss": _level("stop-loss"),
    "take_profit": _level("take-profit"),
    "trail": lambda typed: plain(read_trail(normalize_input(typed).removesuffix("%") + "%")) + "%",
    "note": _note,
}
