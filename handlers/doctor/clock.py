"""Checks this machine's clock against the Date headers of the servers that the service calls."""

import asyncio
from datetime import UTC, timedelta
from email.utils import parsedate_to_datetime

from botsvc.common.clock import Clock
from botsvc.common.network.proxy import Proxy
from botsvc.common.network.route import Route
from botsvc.config import Settings
from botsvc.domain.amounts import duration
from botsvc.exchanges.routing import exchange_route
from handlers.doctor.findings import Finding, counted, ok, problem, warning
from handlers.doctor.http_probe import HttpProbe, ProbeFailed, origin

_TOLERATED_SECONDS = 2
# Half of the minute by which an alert may seem early or late.
_HARMFUL_SECONDS = 30
_FIX = "Turn on time synchronisation on the host: timedatectl set-ntp true"


async def check_clock(settings: Settings, clock: Clock, probe: HttpProbe) -> Finding:
    names = [name for name, field in Settings.model_fields.items() if "://" in str(field.default)]
    routes = {origin(getattr(settings, name)): exchange_route(settings) for name in names if "stream" not in name}
    routes[origin(settings.telegram_api_url)] = Route(Proxy.of(settings.telegram_proxy_url))
    samples = await asyncio.gather(*(_clock_offset(server, route, clock, probe) for server, route in routes.items()))
    offsets = sorted((offset for offset in samples if offset is not None), key=abs)
    if not offsets:
        return warning(
            f"No server told the time. Here it is {clock():%Y-%m-%d %H:%M} UTC.",
            "Mend the network first. A date that is far off also makes every certificate look bad.",
        )
    # Take the median, so that a server whose own clock is wrong is outvoted.
    offset, server_count = offsets[(len(offsets) - 1) // 2], counted(len(offsets), "server")
    if abs(offset) <= _TOLERATED_SECONDS:
        return ok(f"Right to {duration(_TOLERATED_SECONDS)}, going by {server_count}.")
    text = f"It is {duration(round(abs(offset)))} {'fast' if offset > 0 else 'slow'}, going by {server_count}."
    is_harmful = abs(offset) >= _HARMFUL_SECONDS
    return problem(text + " Fresh alerts are refused from about a minute." * is_harmful, _FIX, is_failure=is_harmful)


async def _clock_offset(server: str, route: Route, clock: Clock, probe: HttpProbe) -> float | None:
    """Return how many seconds the local clock is ahead of a server's, or None if the server gives no usable time.

    The header has whole seconds, and was written at some point during the request. Of the offsets that this allows,
    return the one nearest to zero.
    """
    sent_at = clock()
    try:
        response = await probe.request(server, "HEAD", route)
        server_time = parsedate_to_datetime(response.headers.get("Date", ""))
    except (ProbeFailed, ValueError):
        return None
    # A cache repeats an old date.
    if "Age" in response.headers:
        return None
    server_time = server_time.replace(tzinfo=server_time.tzinfo or UTC)
    min_offset, max_offset = sent_at - server_time - timedelta(seconds=1), clock() - server_time
    return min(max(timedelta(), min_offset), max_offset).total_seconds()
