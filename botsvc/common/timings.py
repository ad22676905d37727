"""The service's poll intervals, timeouts and retry delays."""

from dataclasses import dataclass, field


@dataclass
class Replicas:
    """The number of running replicas, which divide a shared rate limit among them."""

    count: int = 1


@dataclass(frozen=True)
class Timings:
    """Poll intervals, timeouts and retry delays. Tests shorten them; operators have no need to change them."""

    # Poll intervals: with a healthy stream and with no stream, each without and with open orders.
    streaming_idle_seconds: float = 30
    streaming_open_seconds: float = 10
    polling_idle_seconds: float = 10
    polling_open_seconds: float = 3
    # The poll interval while an order is expected to change at any moment.
    eager_seconds: float = 1
    # The poll interval for a kind of market that the account has not used since it was connected.
    unused_seconds: float = 120
    # The interval between searches for resting orders placed elsewhere, which cost more requests than a poll. Other
    # slow background checks use it too.
    sweep_seconds: float = 60
    # The poll interval for deposits and withdrawals.
    funds_seconds: float = 300
    # An account or a price that could not be read for this long is reported as unreachable or stale.
    blind_after_seconds: float = 60
    # An open order that the exchange has not found for this long is marked as missing.
    missing_after_seconds: float = 600
    # A key that is refused once is tried again after this. A new process's nonces can start 4 s behind the last one's.
    refusal_doubt_seconds: float = 5
    refused_key_recheck_seconds: float = 900
    # The maximum age of a price that is used to check a market order against the minimum and maximum value.
    rough_price_seconds: float = 75
    # Marks are polled when they are older than this.
    mark_seconds: float = 2
    # The last liquidation warning repeats at this interval until it is acknowledged.
    warning_repeat_seconds: float = 300
    # When a position vanishes or coins are missing, the service waits this long for an order that explains it.
    explain_seconds: float = 4
    # The longest wait between two attempts at an exit.
    refire_seconds: float = 10
    # /panic reports what is still open after this.
    panic_seconds: float = 25
    # Failures are retried after this, doubling up to the cap.
    retry_seconds: float = 0.5
    retry_cap_seconds: float = 30
    # After a stream hints at a change, the service waits this long for the full report that usually follows.
    hint_seconds: float = 0.2
    request_timeout_seconds: float = 8
    # Placing an order has a longer timeout, because giving up leaves its outcome unknown.
    placing_timeout_seconds: float = 20
    # Telegram takes about one message a second in each chat.
    chat_seconds: float = 1
    # Refusals and duplicates that repeat within this are merged into one notification.
    repeat_seconds: float = 60
    # A replica that is silent for this long loses its accounts.
    lease_seconds: float = 8
    # The interval between deletions of expired data.
    tidy_seconds: float = 600
    # The fraction of each rate limit's published window that is actually waited.
    rate_window_share: float = 1
    # A request can no longer arrive after this, where the exchange has no shorter window of its own.
    arrival_seconds: float = 60
    # An exit that is not done after this is reported as delayed.
    exit_grace_seconds: float = 10
    # A stop that the trades have passed, but not the whole book, fires once that has lasted this long.
    hollow_seconds: float = 15
    # The interval between checks of the database and its disk.
    health_seconds: float = 5
    # Users are told once writes have failed for this long, and again once they have worked for this long.
    outage_seconds: float = 10
    heartbeat_seconds: float = 60
    # A step of the guard, the stop monitor or an exit that takes this long is stuck.
    stuck_seconds: float = 180
    replicas: Replicas = field(default_factory=Replicas, init=False, compare=False)

    def backoff(self, failures: int) -> float:
        """Return the retry delay after that many consecutive failures, which doubles each time up to the cap."""
        return min(self.retry_cap_seconds, self.retry_seconds * (1 << min(max(failures - 1, 0), 20)))

    def soon(self, failures: int) -> float:
        """Return a retry delay like `backoff` but with a low cap, for retries that an order is waiting on."""
        return min(self.backoff(failures), 4 * self.retry_seconds)
