"""Telegram's limits on how fast a bot may send messages."""

import math
import time
from collections import defaultdict, deque

from botsvc.sandbox.telegram.wire import too_many_requests

# (messages, seconds), or None for no limit.
Limit = tuple[int, float] | None


class FloodControl:
    """Enforces a per-chat and a global message limit, each over a sliding window."""

    def __init__(self) -> None:
        self._by_chat: defaultdict[int, deque[float]] = defaultdict(deque)
        self._overall: deque[float] = deque()

    def admit(self, chat_id: int, chat_limit: Limit, global_limit: Limit) -> None:
        """Count one message, or raise a 429 ApiError and count nothing."""
        now = time.monotonic()
        windows = [(self._by_chat[chat_id], chat_limit), (self._overall, global_limit)]
        wait = max(_seconds_to_wait(sent, limit, now) for sent, limit in windows)
        if wait > 0:
            raise too_many_requests(math.ceil(wait))
        for sent, limit in windows:
            if limit:
                sent.append(now)


def _seconds_to_wait(sent: deque[float], limit: Limit, now: float) -> float:
    if limit is None:
        return 0
    messages, seconds = limit
    while sent and sent[0] <= now - seconds:
        sent.popleft()
    return seconds - (now - sent[-messages]) if len(sent) >= messages else 0
