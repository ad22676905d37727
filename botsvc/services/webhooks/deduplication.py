"""Recognises repeated deliveries of an alert.

Each alert that is taken is stored with its fingerprint and the end of its duplicate window. A later alert to the same
hook with the same fingerprint is a duplicate until then.
"""

from datetime import datetime, timedelta

from sqlalchemy import Connection

from botsvc.domain.accounts import Hook
from botsvc.domain.signals import Action
from botsvc.parsing.alerts.alert import Alert
from botsvc.storage.repositories import signals

# The window of an alert that has a signal id, and how long after its window a dated alert is still recognised.
_LONG_WINDOW = timedelta(days=7)


def is_duplicate_text(connection: Connection, hook: Hook, fingerprint: str, now: datetime) -> bool:
    """Return whether a notify-only hook got the same text within that text's window."""
    return signals.is_duplicate(connection, hook.id, fingerprint, now, None)


def is_duplicate(connection: Connection, hook: Hook, alert: Alert, now: datetime) -> bool:
    """Return whether the alert repeats one whose window is still open.

    A target with no fire time and no signal id is a duplicate only of the hook's latest alert for its market, because
    a strategy can return to an earlier target with the very same text.
    """
    first = alert.signals[0]
    is_undated_target = not (alert.fired_at or alert.signal_id) and first.action is Action.TARGET
    latest_in_market = first.market.symbol if is_undated_target else None
    return signals.is_duplicate(connection, hook.id, alert.fingerprint, now, latest_in_market)


def is_late_duplicate(connection: Connection, hook: Hook, alert: Alert, now: datetime) -> bool:
    """Return whether an alert with a fire time repeats one whose window closed in the last seven days, or is open.

    Such a copy could otherwise still trade: as a late exit that the user is asked to confirm, or because the server's
    clock has been adjusted since.
    """
    if not alert.fired_at:
        return False
    return signals.is_duplicate(connection, hook.id, alert.fingerprint, now - _LONG_WINDOW, None)


def default_window_end(hook: Hook, now: datetime) -> datetime:
    """Return the end of the duplicate window that the hook's own setting gives."""
    return now + timedelta(seconds=hook.rules.duplicate_seconds)


def window_end(hook: Hook, alert: Alert, now: datetime) -> datetime:
    """Return the time until which a copy of this alert is a duplicate.

    For an alert with a fire time, the window lasts at least until the alert expires.
    """
    end = now + _LONG_WINDOW if alert.signal_id else default_window_end(hook, now)
    return max(end, alert.expires_at(now)) if alert.fired_at else end
