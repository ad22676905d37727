"""The monitoring routes: /healthz, /readyz and /metrics."""

import hmac
from collections.abc import Iterator

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from pydantic import SecretStr

from botsvc.common.metrics import REGISTRY
from botsvc.services.maintenance.readiness import Readiness


class _Scrape(Collector):
    """The metrics for one scrape: this process's registry, plus the gauges passed in."""

    def __init__(self, gauges: dict[str, tuple[str, float]]) -> None:
        self._gauges = gauges

    def collect(self) -> Iterator[Metric]:
        yield from REGISTRY.collect()
        for name, (help_text, value) in self._gauges.items():
            yield GaugeMetricFamily(f"botsvc_{name}", help_text, value=float(value))


def routes(readiness: Readiness, metrics_token: SecretStr | None) -> list[web.RouteDef]:
    async def alive(_: web.Request) -> web.Response:
        return web.json_response({"status": "ok"})

    async def ready(_: web.Request) -> web.Response:
        if reason := await readiness.not_ready_reason():
            return web.json_response({"status": "unavailable", "reason": reason}, status=503)
        return web.json_response({"status": "ok"})

    async def metrics(request: web.Request) -> web.Response:
        if metrics_token is None:
            raise web.HTTPNotFound(text="Metrics are off until BOTSVC_METRICS_TOKEN is set.")
        scheme, _, token = request.headers.get("Authorization", "").partition(" ")
        token_matches = hmac.compare_digest(
            token.strip().encode(errors="replace"), metrics_token.get_secret_value().encode()
        )
        if scheme.lower() != "bearer" or not token_matches:
            raise web.HTTPUnauthorized(headers={"WWW-Authenticate": "Bearer"})
        body = generate_latest(_Scrape(await readiness.gauges()))
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})

    return [web.get("/healthz", alive), web.get("/readyz", ready), web.get("/metrics", metrics)]
