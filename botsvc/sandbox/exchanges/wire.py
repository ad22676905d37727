"""Wire format helpers: JSON with exact decimals, HTTP replies and signatures."""

import hashlib
import hmac
import json
from collections.abc import Mapping
from decimal import Decimal, InvalidOperation
from typing import Any

from aiohttp import web

Json = dict[str, Any]

# Exchanges print floats, so small numbers come out in exponent notation.
EXPONENT_BELOW = Decimal("0.00001")
MAX_MAGNITUDE = 18


class ExponentNumber(Decimal):
    """A JSON number that was written with an exponent."""


class Refusal(Exception):
    """Raised to end a request with the given error response."""

    def __init__(self, response: web.Response) -> None:
        self.response = response


def plain(value: Decimal) -> str:
    """Format a number with no exponent and no trailing zeros."""
    return f"{value.normalize():f}"


def encode(value: object) -> str:
    """Encode as JSON, writing a Decimal as an unquoted number, which the json module cannot do."""
    if isinstance(value, Decimal):
        return f"{value.normalize():e}" if 0 < abs(value) < EXPONENT_BELOW else plain(value)
    if isinstance(value, dict):
        return "{" + ",".join(f"{json.dumps(name)}:{encode(item)}" for name, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ",".join(map(encode, value)) + "]"
    return json.dumps(value)


def decode_object(request: web.Request, body: bytes) -> Json | None:
    """Return the body as a dict, or None unless it is a JSON object with a JSON content type."""
    if request.content_type != "application/json":
        return None
    try:
        value = json.loads(body, parse_float=lambda text: (ExponentNumber if "e" in text.lower() else Decimal)(text))
    except (ValueError, InvalidOperation):
        return None
    return value if isinstance(value, dict) else None


def positive_amount(value: object) -> Decimal | None:
    """Parse a positive number within MAX_MAGNITUDE orders of magnitude of 1, or return None."""
    if isinstance(value, bool) or not isinstance(value, Decimal | int | str):
        return None
    try:
        amount = Decimal(value)
    except InvalidOperation:
        return None
    return amount if amount.is_finite() and amount > 0 and abs(amount.adjusted()) <= MAX_MAGNITUDE else None


def whole_number(value: object) -> int | None:
    """Parse a non-negative integer of at most MAX_MAGNITUDE digits, or return None."""
    text = str(value)
    return int(text) if text.isdecimal() and len(text) <= MAX_MAGNITUDE else None


def json_reply(payload: object, status: int = 200, headers: Mapping[str, str] | None = None) -> web.Response:
    return web.Response(text=encode(payload), status=status, headers=headers, content_type="application/json")


def html_reply(title: str, status: int) -> web.Response:
    page = f"<!DOCTYPE html><html><head><title>{title}</title></head><body><h1>{title}</h1></body></html>"
    return web.Response(text=page, status=status, content_type="text/html")


def hmac_sha256(secret: str, message: bytes) -> str:
    return hmac.new(secret.encode(), message, hashlib.sha256).hexdigest()
