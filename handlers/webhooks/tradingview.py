"""Receives alerts at POST /hooks/tradingview/{token}."""

from collections.abc import Sequence
from ipaddress import IPv4Network, IPv6Network

from aiohttp import web

from botsvc.common import metrics
from botsvc.common.tasks import log_failure
from botsvc.parsing.alerts.alert import MAX_BYTES
from botsvc.services.webhooks.intake import AlertIntake, AlertStatus
from handlers.webhooks.body import read_body
from handlers.webhooks.client_address import client_ip

_REFUSAL_CODES = {
    AlertStatus.REFUSED: 422,
    AlertStatus.FORBIDDEN: 403,
    AlertStatus.TOO_LARGE: 413,
    AlertStatus.TOO_MANY: 429,
    AlertStatus.UNKNOWN_HOOK: 404,
}


def routes(alert_intake: AlertIntake, proxies: Sequence[IPv4Network | IPv6Network]) -> list[web.RouteDef]:
    async def receive(request: web.Request) -> web.Response:
        body = await read_body(request, MAX_BYTES)
        try:
            result = await alert_intake.receive(request.match_info["token"].strip(), body, client_ip(request, proxies))
        except Exception as error:
            # TradingView retries only after a 5xx.
            log_failure("alert not stored", error)
            metrics.ALERTS.labels("unavailable").inc()
            return web.json_response({"status": "unavailable", "reason": "Nothing was stored. Send again."}, status=503)
        if result.status in _REFUSAL_CODES:
            return web.json_response(
                {"status": "refused", "reason": result.reason}, status=_REFUSAL_CODES[result.status]
            )
        return web.json_response({"status": result.status.value})

    return [web.post("/hooks/tradingview/{token}{slash:/?}", receive)]
