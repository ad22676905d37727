"""Recommends a heartbeat once the service holds a stop."""

from botsvc.config import Settings
from handlers.doctor.database_contents import DatabaseContents
from handlers.doctor.findings import Finding, counted, ok, warning


def check_heartbeat(settings: Settings, contents: DatabaseContents | None) -> Finding:
    """Check that the URL is set if it is needed. It is never fetched, which would make a dead service look alive."""
    if settings.heartbeat_url is not None:
        return ok("BOTSVC_HEARTBEAT_URL is set. Only the service fetches it, and /status shows an admin if that fails.")
    if contents is None or not contents.held_stops:
        return ok("None is set. Set BOTSVC_HEARTBEAT_URL before the service holds a stop.")
    return warning(
        f"The service holds {counted(contents.held_stops, 'stop')}, and nobody is told if it dies.",
        "Make a check at healthchecks.io or a push monitor in Uptime Kuma, and put its URL in BOTSVC_HEARTBEAT_URL.",
    )
