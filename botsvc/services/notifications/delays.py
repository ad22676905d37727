"""Works out what a notification must say because of the time that it waited in the outbox."""

from dataclasses import replace
from datetime import datetime, timedelta

from sqlalchemy import Connection

from botsvc.domain.events import RiskWarning
from botsvc.domain.preferences import Preferences
from botsvc.storage.repositories import positions, risk_warnings
from botsvc.storage.repositories.outbox import Delay, Notification, WarningEnd

_LATE_AFTER = timedelta(minutes=2)


def with_delay(notification: Notification, preferences: Preferences, now: datetime) -> Notification:
    """Return the notification with its local time and its age, if it is late."""
    due_at = notification.due_at
    if due_at is None or now - due_at <= _LATE_AFTER:
        return notification
    return replace(notification, delay=Delay(due_at.astimezone(preferences.time_zone), preferences.zone, now - due_at))


def warning_end(connection: Connection, user_id: int, warning: RiskWarning) -> WarningEnd | None:
    """Return why a liquidation warning no longer holds, or None if it still does by the guard's latest check."""
    stored = [positions.of_user(connection, user_id, each.position.id) for each in warning.positions]
    if not any(each and each.gone_at is None for each in stored):
        return WarningEnd.POSITION_GONE
    return None if risk_warnings.exists(connection, warning.alarm_id) else WarningEnd.RISK_FELL
