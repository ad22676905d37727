"""Coinstore's rate limits.

The tightest limit is per IP address, so all keys go through one throttle.
"""

from botsvc.common.throttle import Priority, RateLimit

# The kinds of request. Market data and reading one order are LOOSELY_LIMITED: only the two published limits apply.
PLACING, CANCELLING, STRICTLY_LIMITED, LOOSELY_LIMITED = "placing", "cancelling", "scarce", "plentiful"
_STRICT_KINDS = (PLACING, CANCELLING, STRICTLY_LIMITED)

LIMITS = (
    RateLimit(300, 3, reserved=60, for_orders=20),
    RateLimit(120, 3, reserved=40, for_orders=10, per_caller=True),
    # The limit reported in practice is "about 20". Two are kept spare, because one too many gets every key banned.
    RateLimit(18, 10, _STRICT_KINDS, reserved=4, for_orders=3),
    # One key gets fewer than polls may use in all, so that its orders cannot block the other keys' polls.
    RateLimit(12, 10, _STRICT_KINDS, reserved=4, for_orders=2, per_caller=True),
    # A request that hangs must not hold up an exit. If the two do arrive together, the second is merely refused.
    RateLimit(1, 1, PLACING, per_caller=True, overtake_after=2),
    RateLimit(1, 1, CANCELLING, per_caller=True, overtake_after=2),
)
# How long Coinstore bans an IP address that exceeds the limit.
BAN_SECONDS = 30
# How long a request waits for the throttle. Each is longer than a rate-limit window. When many keys share the IP
# address, polls are delayed rather than failed.
MAX_WAIT_SECONDS = {Priority.ORDER: 12, Priority.LOOKUP: 12, Priority.POLL: 60}
