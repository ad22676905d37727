"""Coinstore's rate limits. The one that binds is per IP address, so all keys go through one throttle."""

from botsvc.common.throttle import Priority, RateLimit

# The kinds of request. Market data and reading one order are PLENTIFUL: only the published limits count them.
PLACING, CANCELLING, STRICTLY_LIMITED, LOOSELY_LIMITED = "placing", "cancelling", "scarce", "plentiful"
_COUNTED = (PLACING, CANCELLING, STRICTLY_LIMITED)

LIMITS = (
    RateLimit(300, 3, reserved=60, for_orders=20),
    RateLimit(120, 3, reserved=40, for_orders=10, per_caller=True),
    # In the field, "about 20". Two are left over, because one too many bans everybody.
    RateLimit(18, 10, _COUNTED, reserved=4, for_orders=3),
    # Fewer than polls may use, so that one key's orders cannot stop the polls of the others.
    RateLimit(12, 10, _COUNTED, reserved=4, for_orders=2, per_caller=True),
    RateLimit(1, 1, PLACING, per_caller=True),
    RateLimit(1, 1, CANCELLING, per_caller=True),
)
BAN_SECONDS = 30
# How long a turn is waited for. Each outlasts a window; on a crowded address, polls come later rather than fail.
MAX_WAIT_SECONDS = {Priority.ORDER: 12, Priority.LOOKUP: 12, Priority.POLL: 60}
