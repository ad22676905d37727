"""Queues updates for the bot, and delivers them by long polling or by webhook."""

import asyncio
import ipaddress
import itertools
import re
import secrets
from dataclasses import dataclass

import aiohttp
from yarl import URL

from botsvc.sandbox.telegram.changes import ChangeNotifier
from botsvc.sandbox.telegram.wire import ApiError, Json, bad_request, conflict, polling_conflict

_SECRET_HEADER = "X-Telegram-Bot-Api-Secret-Token"
_SECRET = re.compile(r"[A-Za-z0-9_-]{1,256}")
_FIRST_RETRY_SECONDS = 0.05
_MAX_RETRY_SECONDS = 1.0


def is_loopback(host: str | None) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return False


@dataclass(eq=False)
class _Pending:
    update: Json
    # A repeated update has an id that the bot has already confirmed, so no offset may drop it before it is delivered.
    must_deliver: bool = False

    @property
    def id(self) -> int:
        return int(self.update["update_id"])


@dataclass
class _Poll:
    ended: bool = False
    error: ApiError | None = None


class Updates:
    """The queue of updates that the bot has not confirmed."""

    def __init__(self) -> None:
        self.webhook_url: str | None = None
        self.webhook_secret: str | None = None
        self._allowed: list[str] = []
        self._ids = itertools.count(100_000_000 + secrets.randbelow(800_000_000))
        self._pending: list[_Pending] = []
        self._changes = ChangeNotifier()
        self._poll = _Poll()

    @property
    def unconfirmed(self) -> int:
        return len(self._pending)

    def push(self, kind: str, payload: Json) -> Json:
        """Create an update and return it. It is queued only if the bot allows its kind."""
        update = {"update_id": next(self._ids), kind: payload}
        # Telegram filters an update when it is made, not when it is fetched.
        if not self._allowed or kind in self._allowed:
            self._pending.append(_Pending(update))
            self._changes.announce()
        return update

    def repeat(self, update: Json) -> None:
        self._pending.append(_Pending(update, must_deliver=True))
        self._changes.announce()

    def allow(self, kinds: list[str] | None) -> None:
        """Set the kinds of update to queue. None keeps the previous setting, and an empty list allows every kind."""
        if kinds is not None:
            self._allowed = kinds

    def drop_pending(self) -> None:
        self._pending = []

    async def poll(self, offset: int, limit: int, seconds: int) -> list[Json]:
        """Serve getUpdates: confirm the updates before `offset`, and wait up to `seconds` for more.

        A poll that is already in progress ends with a conflict.
        """
        if self.webhook_url:
            raise conflict(
                "can't use getUpdates method while webhook is active; use deleteWebhook to delete the webhook first"
            )
        self.end_poll(polling_conflict())
        poll = self._poll = _Poll()
        if offset < 0:
            self._pending = self._pending[offset:]
        self._pending = [pending for pending in self._pending if pending.must_deliver or pending.id >= offset]
        await self._changes.until(lambda: poll.ended or self._pending, seconds)
        if poll.error:
            raise poll.error
        return [] if poll.ended else self._batch(limit)

    def end_poll(self, error: ApiError | None = None) -> None:
        """End the long poll in progress, with the error or else with no updates."""
        self._poll.ended, self._poll.error = True, error
        self._changes.announce()

    def set_webhook(self, url: str, secret: str) -> None:
        try:
            target = URL(url)
        except ValueError:
            raise bad_request("invalid webhook URL specified") from None
        if target.scheme not in {"http", "https"} or not is_loopback(target.host):
            raise bad_request("bad webhook: the simulator posts only to a loopback URL")
        if secret and not _SECRET.fullmatch(secret):
            raise bad_request("secret token is too long or contains unallowed characters")
        self.webhook_url, self.webhook_secret = url, secret or None
        self.end_poll(conflict("terminated by setWebhook request"))

    def delete_webhook(self) -> None:
        self.webhook_url = self.webhook_secret = None

    async def post_forever(self) -> None:
        """While a webhook is set, post each update in order, retrying it until the response is 2xx."""
        pause = _FIRST_RETRY_SECONDS
        async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(total=60)) as session:
            while True:
                await self._changes.until(lambda: self.webhook_url and self._pending)
                oldest = self._pending[0]
                if await self._post(session, oldest.update):
                    self._pending = [pending for pending in self._pending if pending is not oldest]
                    pause = _FIRST_RETRY_SECONDS
                else:
                    await asyncio.sleep(pause)
                    pause = min(pause * 2, _MAX_RETRY_SECONDS)

    async def _post(self, session: aiohttp.ClientSession, update: Json) -> bool:
        assert self.webhook_url
        headers = {_SECRET_HEADER: self.webhook_secret} if self.webhook_secret else {}
        try:
            # Telegram follows no redirect, and here one could lead off loopback.
            async with session.post(self.webhook_url, json=update, headers=headers, allow_redirects=False) as reply:
                return 200 <= reply.status < 300
        except (aiohttp.ClientError, TimeoutError):
            return False

    def _batch(self, limit: int) -> list[Json]:
        batch: list[_Pending] = []
        for pending in self._pending[:limit]:
            # A client confirms a batch by its last id, so ids must rise within one.
            if batch and pending.id <= batch[-1].id:
                break
            pending.must_deliver = False
            batch.append(pending)
        return [pending.update for pending in batch]
