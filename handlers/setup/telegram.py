"""The few Bot API calls that setup makes, without aiogram, which takes seconds to load."""

import asyncio
from typing import Any

import httpx
from pydantic import SecretStr

from botsvc.config import Settings
from botsvc.services.base.http_client import open_http_client
from handlers.addresses import Addresses
from handlers.doctor.http_probe import json_object, origin

_TIMEOUT_SECONDS = 15
_LOCAL_TIMEOUT_SECONDS = 3


class TelegramFailed(Exception):
    """A call failed. The message is a sentence that holds no secret."""


class TokenRefused(TelegramFailed):
    """Telegram does not know the token."""


class UpdatesTaken(TelegramFailed):
    """Another program, or a webhook, takes the bot's updates."""


async def _request(method: str, url: str, proxy: SecretStr | None, seconds: float, body: object) -> httpx.Response:
    async with asyncio.timeout(seconds), open_http_client(proxy) as client:
        return await client.request(method, url, json=body)


def call(settings: Settings, method: str, **parameters: object) -> Any:
    """Call a Bot API method, and return its result or raise TelegramFailed."""
    proxy = settings.telegram_proxy_url
    server = origin(settings.telegram_api_url) + " through BOTSVC_TELEGRAM_PROXY_URL" * bool(proxy)
    # The errors' own text is left out, because it can quote the URL or the proxy's password.
    try:
        url = f"{settings.telegram_api_url}/bot{settings.bot_token()}/{method}"
        response = asyncio.run(_request("POST", url, proxy, _TIMEOUT_SECONDS, parameters))
    except (httpx.HTTPError, httpx.InvalidURL, OSError, ValueError) as error:
        raise TelegramFailed(f"There is no answer from {server} ({type(error).__name__}).") from None
    body = json_object(response)
    if body.get("ok") and "result" in body:
        return body["result"]
    if "description" in body and response.status_code in (httpx.codes.UNAUTHORIZED, httpx.codes.NOT_FOUND):
        raise TokenRefused("Telegram refuses this token. Copy it again from @BotFather.")
    if response.status_code == httpx.codes.CONFLICT:
        raise UpdatesTaken("Another program is taking this bot's messages.")
    raise TelegramFailed(f"The answer from {server} is HTTP {response.status_code}.")


def is_service_running(settings: Settings) -> bool:
    """Return whether a botsvc answers at HOST and PORT."""
    try:
        url = f"{Addresses.local(settings).base}/healthz"
        return json_object(asyncio.run(_request("GET", url, None, _LOCAL_TIMEOUT_SECONDS, None))) == {"status": "ok"}
    except (httpx.HTTPError, httpx.InvalidURL, OSError, ValueError):
        return False
