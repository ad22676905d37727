"""The Telegram simulator: its HTTP endpoint, and the controls that tests and the demo use."""

import asyncio
import hmac
import json
import secrets
import time
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Self
from urllib.parse import quote, urlencode

from aiohttp import web

from botsvc.sandbox.loopback import serve_on_loopback
from botsvc.sandbox.telegram.attachments import MAX_UPLOAD_BYTES
from botsvc.sandbox.telegram.faults import PlannedFault, TelegramFault
from botsvc.sandbox.telegram.flood import FloodControl, Limit
from botsvc.sandbox.telegram.methods import Methods
from botsvc.sandbox.telegram.updates import Updates
from botsvc.sandbox.telegram.user import SimUser
from botsvc.sandbox.telegram.wire import ApiError, Json, Params


class TelegramSim:
    """A simulated Telegram Bot API server for one bot."""

    def __init__(self) -> None:
        bot_id = 7_000_000_000 + secrets.randbelow(1_000_000_000)
        self.token = f"{bot_id}:AA{secrets.token_urlsafe(33)[:33]}"
        self.username = "sandbox_bot"
        self.chat_limit: Limit = (20, 10.0)
        self.global_limit: Limit = (30, 1.0)
        # The 429s and the refusals that the bot's own calls caused. Neither includes injected faults.
        self.rate_limited = 0
        self.refused: list[str] = []
        self._url = ""
        self._bot: Json = {"id": bot_id, "is_bot": True, "first_name": "Sandbox", "username": self.username}
        self._users: dict[int, SimUser] = {}
        self._updates = Updates()
        self._flood = FloodControl()
        self._methods = Methods(self._bot, self._users, self._updates, self._admit)
        self._calls: Counter[str] = Counter()
        self._faults: list[PlannedFault] = []

    @asynccontextmanager
    async def running(self) -> AsyncIterator[Self]:
        """Serve the Bot API on loopback, and deliver webhook updates, inside the block."""
        app = web.Application(client_max_size=MAX_UPLOAD_BYTES)
        app.router.add_route("*", "/bot{token}/{method}", self._serve)
        async with serve_on_loopback(app) as self._url:
            poster = asyncio.create_task(self._updates.post_forever())
            try:
                yield self
            finally:
                self._updates.end_poll()
                poster.cancel()
                await asyncio.wait([poster])

    @property
    def settings(self) -> dict[str, str]:
        """The environment variables that point the service at this simulator."""
        return {"TELEGRAM_API_URL": self._url, "TELEGRAM_TOKEN": self.token}

    @property
    def commands(self) -> list[str]:
        """The command names in the menu of a private chat."""
        return self._methods.menus.private

    @property
    def webhook_url(self) -> str | None:
        return self._updates.webhook_url

    @property
    def webhook_secret(self) -> str | None:
        return self._updates.webhook_secret

    @property
    def unconfirmed(self) -> int:
        """The number of updates that would still be delivered to a restarted bot."""
        return self._updates.unconfirmed

    def user(self, user_id: int, first_name: str = "Trader", username: str | None = None) -> SimUser:
        """Return the user with this id, creating it on first use."""
        if user_id not in self._users:
            self._users[user_id] = SimUser(user_id, first_name, username, self._bot, self._updates)
        return self._users[user_id]

    def init_data(self, user: SimUser, age_seconds: float = 0) -> str:
        """Return the `initData` that a client passes to a Mini App opened by this user, signed for this bot."""
        fields = {
            "query_id": secrets.token_urlsafe(12),
            "user": json.dumps({"id": user.id, "first_name": user.chat.profile["first_name"]}, ensure_ascii=False),
            "auth_date": str(int(time.time() - age_seconds)),
        }
        signed = "\n".join(f"{name}={fields[name]}" for name in sorted(fields))
        key = hmac.digest(b"WebAppData", self.token.encode(), "sha256")
        return urlencode(fields | {"hash": hmac.digest(key, signed.encode(), "sha256").hex()}, quote_via=quote)

    def count(self, method: str) -> int:
        """Return how often the method was called with the right token, whatever the response."""
        return self._calls[method.lower()]

    def fail(
        self, method: str, fault: TelegramFault, times: int | None = 1, seconds: int = 1, containing: str = ""
    ) -> None:
        """Inject a fault into the next `times` calls of a method, or of any method with "*".

        With `times=None`, the fault lasts until `heal()`. `seconds` is the `retry_after` of a RATE_LIMIT fault.
        With `containing`, only calls that have that text in a parameter fail, such as in their text or their buttons.
        """
        if method != "*" and method.lower() not in self._methods.by_name:
            raise ValueError(f"The simulator has no method {method!r}")
        planned = PlannedFault(method.lower(), fault, times, seconds, containing)
        self._faults.append(planned)
        # End any long poll in progress, which would otherwise deliver updates despite the fault.
        if planned.applies("getupdates", has_markup=False):
            self._updates.end_poll()

    def heal(self) -> None:
        """Clear all injected faults."""
        self._faults.clear()

    def redeliver(self, update: Json) -> None:
        """Deliver an update again, with its original id."""
        self._updates.repeat(update)

    def _admit(self, chat_id: int) -> None:
        self._flood.admit(chat_id, self.chat_limit, self.global_limit)

    async def _serve(self, request: web.Request) -> web.Response:
        if request.match_info["token"] != self.token:
            return ApiError(401, "Unauthorized").response()
        method = request.match_info["method"].lower()
        self._calls[method] += 1
        if method not in self._methods.by_name:
            return ApiError(404, "Not Found").response()
        try:
            params = await Params.read(request)
            for planned in self._faults:
                if planned.applies(method, has_markup=params.has_markup(), content=params.all_text()):
                    return planned.strike(request)
            return web.json_response({"ok": True, "result": await self._methods.by_name[method](params)})
        except ApiError as error:
            if error.status in {400, 413}:
                self.refused.append(error.description)
            elif error.status == 429:
                self.rate_limited += 1
            return error.response()
