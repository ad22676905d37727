"""POST /hooks/tradingview/{token}"""

from collections.abc import Sequence
from ipaddress import IPv4Network, IPv6Network

from aiohttp import web

from botsvc import metrics
from botsvc.services.alerts import Alerts, Status
from botsvc.signals.alert import MAX_BYTES
from botsvc.tasks import log_failure
from handlers.webhooks.body import read_body
from handlers.webhooks.sender import sender_of

_REFUSALS = {
    Status.REFUSED: 422,
    Status.FORBIDDEN: 403,
    Status.TOO_LARGE: 413,
    Status.TOO_MANY: 429,
    Status.UNKNOWN_HOOK: 404,
}


def routes(alerts: Alerts, proxies: Sequence[IPv4Network | IPv6Network]) -> list[web.RouteDef]:
    async def receive(request: web.Request) -> web.Response:
        body = await read_body(request, MAX_BYTES)
        try:
            receipt = await alerts.receive(request.match_info["token"].strip(), body, sender_of(request, proxies))
        except Exception as error:
            # TradingView sends again after a 5xx, and after nothing else.
            log_failure("alert not stored", error)
            metrics.ALERTS.labels("unavailable").inc()
            return web.json_response({"status": "unavailable", "reason": "Nothing was stored. Send again."}, status=503)
        if receipt.status in _REFUSALS:
            return web.json_response({"status": "refused", "reason": receipt.reason}, status=_REFUSALS[receipt.status])
        return web.json_response({"status": receipt.status.value})

    return [web.post("/hooks/tradingview/{token}{slash:/?}", receive)]
