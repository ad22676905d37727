"""Request signatures for Cobidex's spot and futures APIs, and the transport and rate limits that they share."""

import hashlib
import hmac
from collections.abc import Mapping

from botsvc.common.throttle import RateLimit
from botsvc.common.timings import Timings
from botsvc.exchanges.server_clock import ServerClock
from botsvc.exchanges.transport import Transport

TITLE = "Cobidex"
SPOT_PATH = "/open/api"
FUTURES_PATH = "/fapi/v1"

# Three futures routes have a rate limit each. All other routes, spot or futures, share one.
ROUTES_WITH_OWN_LIMIT = ("account", "cancel", "myTrades")
SHARED_LIMIT = "shared"
_LIMITS = (
    RateLimit(6, 2, SHARED_LIMIT, reserved=2),
    *(RateLimit(20, 2, route, reserved=2) for route in ROUTES_WITH_OWN_LIMIT),
)


def signature(secret: str, millis: int, method: str, path_and_query: str, body: str) -> str:
    """Return the HMAC-SHA256 signature of a futures request."""
    return hmac.new(secret.encode(), f"{millis}{method}{path_and_query}{body}".encode(), hashlib.sha256).hexdigest()


def spot_signature(secret: str, fields: Mapping[str, str]) -> str:
    """Return the MD5 signature of a spot request's fields."""
    pairs = "".join(name + fields[name] for name in sorted(fields))
    return hashlib.md5((pairs + secret).encode(), usedforsecurity=False).hexdigest()


def new_transport(server_clock: ServerClock, timings: Timings, *, is_keyless: bool) -> Transport:
    return Transport(TITLE, _LIMITS, server_clock, timings, is_keyless=is_keyless)
