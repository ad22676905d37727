"""Renders a notification with what its wait makes necessary: its time, and whether it still holds."""

from dataclasses import replace

from botsvc.domain.amounts import duration
from botsvc.domain.events import RiskWarning
from botsvc.services.notifications.outbox import Notification, WarningEnd
from handlers.telegram.screen import Node, Screen
from handlers.telegram.views import notifications, phrases

_WARNING_ENDS = {
    WarningEnd.POSITION_GONE: "ℹ️ This warning no longer holds: the position is no longer open.",
    WarningEnd.RISK_FELL: "ℹ️ This warning no longer holds: the risk has fallen since. /positions shows it now.",
}


def render_notification(notification: Notification) -> Screen:
    """Render a notification's event, under its time if it is late. A warning that has ended loses its buttons."""
    event, delay, end = notification.event, notification.delay, notification.warning_end
    lead: list[Node] = []
    if delay:
        lead.append(
            f"🕒 Delayed: this is from {delay.local_time:%d %b %H:%M} {phrases.zone(delay.zone)}, "
            f"{duration(delay.age.total_seconds())} ago."
        )
    if end and isinstance(event, RiskWarning):
        screen = notifications.render_event(replace(event, is_last_step=False), notification.times)
        return Screen([*lead, _WARNING_ENDS[end], *screen.lines])
    if delay and isinstance(event, RiskWarning):
        lead.append("Its figures are from then. /positions shows them now.")
    screen = notifications.render_event(event, notification.times)
    return replace(screen, lines=[*lead, *screen.lines])
