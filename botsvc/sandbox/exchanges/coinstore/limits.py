"""The rate limits met in the field, which are far below the published ones."""

import time

from botsvc.sandbox.exchanges.rate_limit import Limit, RateLimiter

# Twenty calls in ten seconds.
CALLS_PER_SECOND = 2
WINDOW_SECONDS = 10
# From this `rate_limit_per_second` up, nothing is limited and nobody is banned.
UNLIMITED_FROM = 100


class ObservedLimits:
    """Every caller is on loopback, so all of them share one address.

    Shortening a window leaves the number of calls that it takes as it is.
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
        """One call too many starts a ban. Calls during it do not lengthen it, and the count starts afresh after it."""
        if self.banned:
            return False
        if self._address.admit([Limit("address", calls_per_second * WINDOW_SECONDS, self.window_seconds)]):
            return True
        self.bans += 1
        self._banned_until = time.monotonic() + self.ban_seconds
        self._address = RateLimiter()
        return False

    def admit_order_call(self, key: str, operation: str) -> bool:
        """Placing and cancelling are paced apart, and a batch is one call."""
        return self._orders.admit([Limit(f"{key} {operation}", 1, self.order_gap_seconds)])
