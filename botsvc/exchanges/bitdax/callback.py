"""Authentication of BitDAX's order callbacks.

The signature covers only the key and the nonce, so the body is not trusted and serves only as a hint.
"""

import hmac
import re
from collections.abc import Mapping
from datetime import datetime, timedelta

from botsvc.exchanges import wire
from botsvc.exchanges.bitdax.rest import signature
from botsvc.exchanges.ports import Credentials, Hint

_MAX_NONCE_AGE = timedelta(minutes=5)


def read_callback(credentials: Credentials, headers: Mapping[str, str], body: bytes, now: datetime) -> Hint | None:
    """Return a hint for the order that a callback names, or None if the callback is not authentic and recent.

    A repeated nonce is accepted, because two real callbacks in the same second have the same three headers.
    """
    nonce = headers.get("NONCE", "")
    if not re.fullmatch(r"[0-9]{1,13}", nonce):
        return None
    key_matches = _constant_time_equal(headers.get("APIKEY", ""), credentials.key)
    signature_matches = _constant_time_equal(headers.get("SIGNATURE", "").upper(), signature(credentials, nonce))
    sent_at = wire.moment(nonce)
    if not (key_matches and signature_matches and sent_at and abs(now - sent_at) <= _MAX_NONCE_AGE):
        return None
    try:
        return Hint(str(int(wire.identifier(wire.loads(body)["id"]))))
    except wire.MALFORMED:
        return Hint(None)


def _constant_time_equal(received: str, expected: str) -> bool:
    return hmac.compare_digest(received.encode(errors="replace"), expected.encode())
