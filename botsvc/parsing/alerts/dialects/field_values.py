"""Collects an alert's values as text, one for each field."""

from botsvc.common.text import storable
from botsvc.domain.errors import Refusal, quoted
from botsvc.domain.intents import ExitType
from botsvc.parsing.alerts.dialects.field_names import field_for, normalize_key, refuse_nested_order_fields
from botsvc.parsing.alerts.json_body import Fields

MAX_FIELDS = 100
_MAY_BE_BLANK = frozenset({"note", "price", "interval", "signal_id"})
_ENTRY_TERMS = frozenset({"leverage", "trail", *ExitType})
DIRECTIONS = {"long": 1, "bullish": 1, "flat": 0, "short": -1, "bearish": -1}


def refuse_placeholder(text: str) -> None:
    """Refuse text that contains a `{{placeholder}}` that TradingView did not fill in."""
    start = text.find("{{")
    end = text.find("}}", start)
    if 0 <= start < end:
        raise Refusal(
            f"The placeholder {quoted(text[start : end + 2], 60)} arrived unfilled. TradingView leaves one as it is "
            "inside Pine's alert() text, and leaves strategy placeholders in an indicator's alert."
        )


def collect_fields(pairs: Fields) -> dict[str, str]:
    """Return the text of each supported field, by the field's canonical name.

    Empty values, unfilled placeholders and conflicting duplicates are refused. A few optional fields may be empty. An
    empty leverage or stop becomes "null", which fails later and then blocks only an entry.
    """
    if len(pairs) > MAX_FIELDS:
        raise Refusal(f"The alert has more than {MAX_FIELDS} fields.")
    fields: dict[str, str] = {}
    keys: dict[str, str] = {}
    for key, value in pairs:
        field = field_for(key)
        if field is None:
            refuse_nested_order_fields(key, value)
            continue
        text = scalar(key, value)
        if not text and field in _MAY_BE_BLANK:
            continue
        if not text and field in _ENTRY_TERMS:
            text = "null"
        if not text:
            raise Refusal(f"{quoted(key)} is empty. Give it a value, or leave it out.")
        if field not in ("note", "interval"):
            refuse_placeholder(text)
        if normalize_key(key) == "trailpercent":
            text = text.removesuffix("%") + "%"
        if field == "position" and normalize_key(text) in DIRECTIONS:
            field = "direction"
        if field in fields and field != "note" and fields[field].lower() != text.lower():
            raise Refusal(
                f"The {field} is given twice: {quoted(keys[field])} says {quoted(fields[field])}, "
                f"and {quoted(key)} says {quoted(text)}. Keep one."
            )
        fields.setdefault(field, text)
        keys.setdefault(field, key)
    return fields


def scalar(key: str, value: object) -> str:
    """Return a JSON value as text, with null as an empty string. Refuse a list or an object."""
    if isinstance(value, list):
        raise Refusal(f"{quoted(key)} must be one value, not a list or an object.")
    return "" if value is None else storable(str(value).lower() if isinstance(value, bool) else str(value)).strip()
