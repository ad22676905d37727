"""Sends Telegram messages without the database, for when the outbox cannot be relied on."""

import asyncio
from collections import deque
from contextlib import suppress
from http import HTTPStatus

import httpx
import structlog

from botsvc.common.tasks import Tasks
from botsvc.common.throttle import Priority, RateLimit, Throttle
from botsvc.common.timings import Timings
from botsvc.config import Settings
from botsvc.services.base.http_client import open_http_client

log = structlog.get_logger()

# Telegram takes 30 a second. The rest is left for replies and the outbox.
_RATE_LIMIT = RateLimit(20, 1)
_TIMEOUT_SECONDS = 15
_FLUSH_SECONDS = 2
_MAX_RETRY_AFTER_SECONDS = 3600


class DirectMessages:
    """Keeps plain-text messages in memory, and retries each until it is delivered. A user's messages stay in order.

    One that Telegram refuses is skipped once a later one is delivered.
    """

    def __init__(self, settings: Settings, timings: Timings) -> None:
        self._settings = settings
        self._timings = timings
        self._throttle = Throttle([_RATE_LIMIT], timings.rate_window_share, timings.replicas)
        self._client: httpx.AsyncClient | None = None
        self._waiting: dict[int, deque[str]] = {}
        self._tasks = Tasks()

    def send(self, user_id: int, text: str) -> None:
        if user_id not in self._waiting:
            self._waiting[user_id] = deque()
            self._tasks.spawn(self._deliver_all(user_id))
        self._waiting[user_id].append(text)

    def is_waiting(self, user_id: int) -> bool:
        """Return whether any message for the user is still to be delivered."""
        return user_id in self._waiting

    async def flush(self) -> None:
        """Allow a moment for the waiting messages, and then stop trying."""
        await self._tasks.stop(_FLUSH_SECONDS)

    async def close(self) -> None:
        await self._tasks.stop()
        self._waiting.clear()
        if client := self._client:
            self._client = None
            await client.aclose()

    async def _deliver_all(self, user_id: int) -> None:
        waiting = self._waiting[user_id]
        while waiting:
            for _ in range(await self._deliver_one(user_id, waiting)):
                waiting.popleft()
        del self._waiting[user_id]

    async def _deliver_one(self, user_id: int, waiting: deque[str]) -> int:
        """Deliver the first message that Telegram takes. Return how many are done with, counting the refused ones."""
        failures = refused = 0
        while True:
            delay = self._timings.backoff(failures + 1)
            try:
                response = await self._post(user_id, waiting[refused])
            except Exception as error:
                # Only its type, because an error's text can quote the URL, which holds the token.
                reason = type(error).__name__
            else:
                if response.is_success:
                    if refused:
                        log.warning("Telegram refused direct messages, so they were skipped", user=user_id)
                    return refused + 1
                if _is_unreachable(response):
                    log.warning("user is unreachable, so a direct message was dropped", user=user_id)
                    return refused + 1
                if response.status_code == HTTPStatus.BAD_REQUEST and refused + 1 < len(waiting):
                    refused += 1
                    continue
                reason, delay = f"HTTP {response.status_code}", max(delay, _retry_after(response))
            failures, refused = failures + 1, 0
            if failures == 1:
                log.warning("direct message not delivered yet", user=user_id, reason=reason)
            await asyncio.sleep(delay)

    async def _post(self, user_id: int, text: str) -> httpx.Response:
        settings = self._settings
        self._client = client = self._client or open_http_client(settings.telegram_proxy_url)
        url = f"{settings.telegram_api_url}/bot{settings.bot_token()}/sendMessage"
        async with self._throttle.turn(Priority.ORDER), asyncio.timeout(_TIMEOUT_SECONDS):
            return await client.post(url, json={"chat_id": user_id, "text": text})


def _is_unreachable(response: httpx.Response) -> bool:
    """Return whether Telegram itself, and not a proxy, says that the user has blocked the bot or never started it."""
    with suppress(ValueError, KeyError, TypeError):
        reply = response.json()
        return bool(reply["error_code"] == HTTPStatus.FORBIDDEN or "chat not found" in reply["description"])
    return False


def _retry_after(response: httpx.Response) -> float:
    with suppress(ValueError, KeyError, TypeError):
        return min(_MAX_RETRY_AFTER_SECONDS, float(response.json()["parameters"]["retry_after"]))
    return 0
