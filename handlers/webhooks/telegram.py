"""Receives Telegram's updates at POST /hooks/telegram, in webhook mode."""

import asyncio
import hmac
import json

from aiohttp import web

from handlers.telegram.update_receiver import MAX_ACK_DELAY_SECONDS, UpdateReceiver
from handlers.webhooks.body import read_body

_MAX_BYTES = 1024 * 1024


def routes(update_receiver: UpdateReceiver) -> list[web.RouteDef]:
    async def receive(request: web.Request) -> web.Response:
        secret = request.headers.get("X-Telegram-Bot-Api-Secret-Token", "")
        if not hmac.compare_digest(secret.encode(errors="replace"), update_receiver.webhook_secret.encode()):
            raise web.HTTPUnauthorized
        try:
            update = json.loads(await read_body(request, _MAX_BYTES))
        except (ValueError, RecursionError):
            raise web.HTTPBadRequest(text="The body is not JSON.") from None
        await asyncio.wait([update_receiver.accept(update)], timeout=MAX_ACK_DELAY_SECONDS)
        return web.json_response({})

    return [web.post("/hooks/telegram", receive)]
