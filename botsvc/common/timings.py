"""How often the service looks, and how long it waits. Tests shrink these; operators have no need to."""

from dataclasses import dataclass, field


@dataclass
class Replicas:
    """How many are running. Each takes its part of a rate limit that they share."""

    count: int = 1


@dataclass(frozen=True)
class Timings:
    # Polls: behind a healthy stream, with no stream, and while an order is expected to change at any moment.
    streaming_idle_seconds: float = 30
    streaming_open_seconds: float = 10
    polling_idle_seconds: float = 10
    polling_open_seconds: float = 3
    eager_seconds: float = 1
    # For a kind of market that the account has not used since it was linked.
    unused_seconds: float = 120
    # Looking for resting orders that were placed elsewhere costs more requests than a poll.
    sweep_seconds: float = 60
    # Deposits and withdrawals.
    funds_seconds: float = 300
    blind_after_seconds: float = 60
    missing_after_seconds: float = 600
    # A key that is refused once is tried again after this. A new process's nonces can start 4 s behind the last one's.
    refusal_doubt_seconds: float = 5
    refused_key_recheck_seconds: float = 900
    # A price this old will do for checking a market order against the smallest and largest value allowed.
    rough_price_seconds: float = 75
    # Marks are polled when they are older than this.
    mark_seconds: float = 2
    # The last warning repeats until it is acknowledged.
    warning_repeat_seconds: float = 300
    # A position that is gone waits this long for the order that explains it.
    explain_seconds: float = 4
    # A held stop whose close failed fires again after this, doubling each time.
    refire_seconds: float = 10
    # /panic reports what is left after this.
    panic_seconds: float = 25
    # Failures are retried after this, doubling up to the cap.
    retry_seconds: float = 0.5
    retry_cap_seconds: float = 30
    # A stream's hint waits this long for the full report that usually follows it.
    hint_seconds: float = 0.2
    request_timeout_seconds: float = 8
    # An order waits longer for its reply, because giving up makes it unknown.
    placing_timeout_seconds: float = 20
    # Telegram takes about one message a second in each chat.
    chat_seconds: float = 1
    # Refusals and duplicates that repeat within this are told as one.
    repeat_seconds: float = 60
    # A replica that is silent for this long loses its accounts.
    lease_seconds: float = 8
    tidy_seconds: float = 600
    # The share of each rate limit's published window that is really waited.
    rate_window_share: float = 1
    replicas: Replicas = field(default_factory=Replicas, init=False, compare=False)

    def backoff(self, failures: int) -> float:
        return min(self.retry_cap_seconds, self.retry_seconds * (1 << min(max(failures - 1, 0), 20)))

    def soon(self, failures: int) -> float:
        """For retries that an order waits on."""
        return min(self.backoff(failures), 4 * self.retry_seconds)
