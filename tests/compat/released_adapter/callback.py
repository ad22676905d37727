"""BitDAX's order callback. It signs only the key and the nonce, so the body is a hint and no more."""

import hmac
import re
from collections.abc import Mapping
from datetime import datetime, timedelta

from botsvc.exchanges import wire
from botsvc.exchanges.ports import Credentials, Hint
from tests.compat.released_adapter.rest import signature

_MAX_NONCE_AGE = timedelta(minutes=5)


def read_callback(credentials: Credentials, headers: Mapping[str, str], body: bytes, now: datetime) -> Hint | None:
    """A repeated nonce is accepted: two real callbacks in one second share all three headers."""
    nonce = headers.get("NONCE", "")
    if not re.fullmatch(r"[0-9]{1,13}", nonce):
        return None
    right_key = _same(headers.get("APIKEY", ""), credentials.key)
    right_signature = _same(headers.get("SIGNATURE", "").upper(), signature(credentials, nonce))
    sent_at = wire.moment(nonce)
    if not (right_key and right_signature and sent_at and abs(now - sent_at) <= _MAX_NONCE_AGE):
        return None
    try:
        return Hint(str(int(wire.identifier(wire.loads(body)["id"]))))
    except wire.MALFORMED:
        return Hint(None)


def _same(given: str, expected: str) -> bool:
    return hmac.compare_digest(given.encode(errors="replace"), expected.encode())
