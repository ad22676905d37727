"""This machine's clock against the Date headers of the servers that the service calls."""

import asyncio
from datetime import UTC, timedelta
from email.utils import parsedate_to_datetime

from botsvc.common.clock import Clock
from botsvc.config import Settings
from botsvc.domain.amounts import duration
from handlers.doctor.findings import Finding, counted, ok, problem, warning
from handlers.doctor.http_probe import HttpProbe, ProbeFailed, origin

_TOLERATED_SECONDS = 2
# Half of the minute by which an alert may seem early or late.
_HARMFUL_SECONDS = 30
_MEND = "Turn on time synchronisation on the host: timedatectl set-ntp true"


async def check_clock(settings: Settings, clock: Clock, asker: HttpProbe) -> Finding:
    names = [name for name, field in Settings.model_fields.items() if "://" in str(field.default)]
    servers = {origin(getattr(settings, name)) for name in names if "stream" not in name}
    readings = await asyncio.gather(*(_lead_over(server, clock, asker) for server in servers))
    leads = sorted((lead for lead in readings if lead is not None), key=abs)
    if not leads:
        return warning(
            f"No server told the time. Here it is {clock():%Y-%m-%d %H:%M} UTC.",
            "Mend the network first. A date that is far off also makes every certificate look bad.",
        )
    # The middle one, so that a server whose own clock is wrong is outvoted.
    lead, witnesses = leads[(len(leads) - 1) // 2], counted(len(leads), "server")
    if abs(lead) <= _TOLERATED_SECONDS:
        return ok(f"Right to {duration(_TOLERATED_SECONDS)}, going by {witnesses}.")
    text = f"It is {duration(round(abs(lead)))} {'fast' if lead > 0 else 'slow'}, going by {witnesses}."
    is_harmful = abs(lead) >= _HARMFUL_SECONDS
    return problem(text + " Fresh alerts are refused from about a minute." * is_harmful, _MEND, is_failure=is_harmful)


async def _lead_over(server: str, clock: Clock, asker: HttpProbe) -> float | None:
    """The least that fits: the header has whole seconds, and was written at some time during the request."""
    asked_at = clock()
    try:
        response = await asker.request(server, "HEAD")
        said = parsedate_to_datetime(response.headers.get("Date", ""))
    except (ProbeFailed, ValueError):
        return None
    # A cache repeats an old date.
    if "Age" in response.headers:
        return None
    said = said.replace(tzinfo=said.tzinfo or UTC)
    least, most = asked_at - said - timedelta(seconds=1), clock() - said
    return min(max(timedelta(), least), most).total_seconds()
