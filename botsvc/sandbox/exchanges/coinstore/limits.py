"""Coinstore's rate limits as observed in the field, which are far below the published ones."""

import time

from botsvc.sandbox.exchanges.rate_limit import Limit, RateLimiter

# Twenty calls in ten seconds.
CALLS_PER_SECOND = 2
WINDOW_SECONDS = 10
# A `rate_limit_per_second` of this or more turns off all limits and bans.
UNLIMITED_FROM = 100


class ObservedLimits:
    """A per-address limit that bans offenders, and a minimum gap between a key's order calls.

    Every caller is on loopback, so they all share one address. Shortening `window_seconds` does not change the number
    of calls allowed in a window.
    """

    def __init__(self) -> None:
        self.window_seconds: float = WINDOW_SECONDS
        self.ban_seconds: float = 30
        self.order_gap_seconds: float = 1
        self.bans = 0
        self._banned_until = 0.0
        self._address = RateLimiter()
        self._orders = RateLimiter()

    @property
    def banned(self) -> bool:
        return time.monotonic() < self._banned_until

    def admit_from_address(self, calls_per_second: int) -> bool:
        """Count a call against the address limit, and return whether it is allowed.

        One call too many starts a ban. Calls during the ban do not extend it, and the count restarts after it.
        """
        if self.banned:
            return False
        if self._address.admit([Limit("address", calls_per_second * WINDOW_SECONDS, self.window_seconds)]):
            return True
        self.bans += 1
        self._banned_until = time.monotonic() + self.ban_seconds
        self._address = RateLimiter()
        return False

    def admit_order_call(self, key: str, operation: str) -> bool:
        """Return whether `order_gap_seconds` have passed since the key's last allowed call of this operation.

        Placing and cancelling are limited separately, and a batch counts as one call.
        """
        return self._orders.admit([Limit(f"{key} {operation}", 1, self.order_gap_seconds)])
