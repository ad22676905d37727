"""Asks Telegram whether it knows the bot's token, without aiogram, which takes seconds to load."""

import asyncio
from http import HTTPStatus

import httpx

from botsvc.config import Settings
from botsvc.errors import StartupError
from botsvc.services.base.http_client import open_http_client

_TIMEOUT_SECONDS = 5


async def check_bot_token(settings: Settings) -> None:
    """Raise StartupError if Telegram refuses the token. If Telegram is merely down, alerts must still trade."""
    url = f"{settings.telegram_api_url}/bot{settings.bot_token()}/getMe"
    try:
        async with asyncio.timeout(_TIMEOUT_SECONDS), open_http_client(settings.telegram_proxy_url) as client:
            reply = (await client.post(url)).json()
    except (httpx.HTTPError, OSError, ValueError):
        return
    # By the body and not the status, which may be a proxy's.
    if isinstance(reply, dict) and reply.get("error_code") in (HTTPStatus.UNAUTHORIZED, HTTPStatus.NOT_FOUND):
        raise StartupError("Telegram refuses BOTSVC_TELEGRAM_TOKEN. Copy it again from @BotFather.")
