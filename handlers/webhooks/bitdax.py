"""Receives BitDAX's order callbacks at POST /hooks/bitdax/{token}.

A callback's headers would work as a credential, so they are never logged.
"""

from aiohttp import web

from botsvc.errors import DatabaseUnavailable
from botsvc.services.reconciliation.supervisor import SyncSupervisor, UnknownCallback
from handlers.webhooks.body import read_body

# Only the order's id is read from the body. A longer body triggers a poll instead.
_MAX_BYTES = 64 * 1024


def routes(sync_supervisor: SyncSupervisor) -> list[web.RouteDef]:
    async def receive(request: web.Request) -> web.Response:
        body = await read_body(request, _MAX_BYTES)
        try:
            authentic = await sync_supervisor.handle_callback(
                "bitdax", request.match_info["token"].strip(), request.headers, body
            )
        except UnknownCallback:
            return web.json_response({"status": "refused", "reason": "No account has this URL."}, status=404)
        except DatabaseUnavailable:
            return web.json_response({"status": "unavailable", "reason": "The database is away."}, status=503)
        if not authentic:
            return web.json_response({"status": "refused", "reason": "Bad key, signature or nonce."}, status=401)
        return web.json_response({"status": "accepted"})

    return [web.post("/hooks/bitdax/{token}{slash:/?}", receive)]
