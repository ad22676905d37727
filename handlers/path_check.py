"""A route beside the hooks, with which `botsvc doctor` learns where a POST to the public URL ends up.

Its path is derived from the settings. To anyone without them, and on another botsvc, it is an unknown hook.
"""

import hmac
import secrets

from aiohttp import web

from botsvc.common.vault import decode_master_key
from botsvc.config import Settings
from handlers.addresses import Addresses
from handlers.webhooks.client_address import client_ip


def check_path(settings: Settings) -> str:
    """Return the route's path, which is the same on every replica. No real hook's token has a dot."""
    token = settings.telegram_token.get_secret_value().encode() if settings.telegram_token else b""
    master_key = decode_master_key(settings.master_key.get_secret_value()) if settings.master_key else b""
    return Addresses("").hook(f"check.{hmac.digest(token + master_key, b'botsvc path check', 'sha256').hex()[:32]}")


def routes(settings: Settings) -> list[web.RouteDef]:
    # Tells this process from a copy of it that has the same settings, such as one left on an old server.
    process = secrets.token_hex(8)

    async def answer(request: web.Request) -> web.Response:
        peer = client_ip(request, ())
        is_trusted = not isinstance(peer, str) and any(peer in network for network in settings.trusted_proxies)
        untrusted_proxy = str(peer) if "X-Forwarded-For" in request.headers and not is_trusted else None
        return web.json_response({"status": "checked", "process": process, "untrusted_proxy": untrusted_proxy})

    return [web.post(check_path(settings), answer)]
