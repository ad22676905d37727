"""Discards or suspends whatever in a backup may have changed while the service ran on after it."""

from collections.abc import Collection
from dataclasses import replace
from datetime import datetime

from sqlalchemy import Connection

from botsvc.domain.accounts import Admission, User
from botsvc.domain.events import BackupRestored
from botsvc.domain.markets import MarketKind
from botsvc.domain.savings import Savings
from botsvc.storage.repositories import (
    accounts,
    confirmations,
    conversations,
    db_metadata,
    emulated_stops,
    hooks,
    jobs,
    outbox,
    panics,
    trades,
    users,
    web_auth,
)

_NOT_SENT_AGAIN = "It was waiting when a backup was taken, and is not sent after the restore."


def make_safe_to_restore(connection: Connection, backed_up_at: datetime, admins: Collection[int]) -> None:
    """Drop pending work, claims on spot coins and tokens, pause every user, and make hooks and users unconfirmed.

    It runs when a backup is written, in case the file is copied into place by hand. It runs again at a restore, since
    an earlier release may have written the file. `admins` are the ids in the BOTSVC_ADMINS setting.
    """
    db_metadata.put(connection, db_metadata.BACKED_UP_AT, backed_up_at.isoformat())
    # The service ran on after the backup, so the time since then was not downtime.
    db_metadata.remove(connection, db_metadata.ALIVE_AT)
    confirmations.use_all(connection)
    conversations.take_abandoned(connection)
    for panic in panics.unfinished(connection):
        panics.finish(connection, panic.ticket_id)
    users.drop_all_invites(connection)
    hooks.unconfirm_all(connection)
    for user in users.list_all(connection):
        web_auth.remove_all(connection, user.id)
        # Each start admits the admins in the setting, and revokes those who were taken out of it.
        must_wait = not (user.revoked or user.admission is Admission.SETTING or user.id in admins)
        users.change(connection, user.id, paused=True, unconfirmed=must_wait)
    everyone = users.list_all(connection)
    for user in everyone:
        dropped, forgotten = _drop_pending_work(connection, user)
        if user.revoked:
            continue
        earlier = outbox.take_waiting(connection, user.id, BackupRestored)
        is_admin = user.is_admin or user.id in admins
        event = BackupRestored(
            backed_up_at,
            dropped=(*(line for each in earlier for line in each.dropped), *dropped),
            forgotten=(*(line for each in earlier for line in each.forgotten), *forgotten),
            accounts=tuple(account.name for account in accounts.of_user(connection, user.id)),
            hooks=tuple(hook.name for hook in hooks.of_user(connection, user.id)),
            waiting_users=sum(each.unconfirmed for each in everyone) if is_admin else 0,
            waits_as=user.admission if user.unconfirmed else None,
        )
        outbox.add(connection, user.id, event, backed_up_at)


def _drop_pending_work(connection: Connection, user: User) -> tuple[list[str], list[str]]:
    """Drop a user's jobs, exit goals and claims on spot coins. Return descriptions of the work, and of the claims."""
    dropped, forgotten = [], []
    for account in accounts.of_user(connection, user.id):
        for job in jobs.waiting(connection, account.id):
            jobs.finish(connection, job.id, jobs.JobOutcome.DENIED, _NOT_SENT_AGAIN)
            dropped.append(f"{job.payload.describe()} on {account.name}")
        trades.set_savings(connection, account.id, Savings())
        for trade in trades.open_on(connection, account.id):
            if trade.goal:
                dropped.append(f"close the {trade.ref} on {account.name}")
            is_claim = trade.pair.kind is MarketKind.SPOT and trade.tag
            if is_claim:
                emulated_stops.remove(connection, account.id, stops := emulated_stops.of_trade(connection, trade))
                forgotten.append(f"{trade.ref} on {account.name}{', with its stops' * bool(stops)}")
            trades.save(connection, replace(trade, goal=None, tag="" if is_claim else trade.tag))
    return dropped, forgotten
