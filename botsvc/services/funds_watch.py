"""Polls one link for money that moves with no trade: it tells of deposits and withdrawals, and books funding."""

import time
from collections.abc import Sequence
from datetime import datetime, timedelta

import structlog
from sqlalchemy import Connection

from botsvc.domain.events import MovementSeen
from botsvc.domain.funds import FundingPayment, Movement
from botsvc.domain.profit import Result
from botsvc.exchanges.errors import ExchangeError
from botsvc.exchanges.funds_ports import ListsMovements, PaysFunding
from botsvc.services.core import Core
from botsvc.services.links import Link
from botsvc.storage import accounts, outbox, results, tracked

log = structlog.get_logger()

_MOVEMENTS, _FUNDING = "movements", "funding"
# A payment may be listed some time after it is dated.
_OVERLAP = timedelta(hours=1)
# Funding is paid every few hours, so it is asked for less often.
_POLLS_FOR_FUNDING = 4
# A movement is dated in whole seconds, by a clock and in a time zone that are not ours.
_DATING_DOUBT = timedelta(days=1)


class FundsWatch:
    def __init__(self, core: Core, link: Link) -> None:
        self._core = core
        self._link = link
        self._funding_at = time.monotonic() + core.pace.funds_seconds

    @property
    def is_needed(self) -> bool:
        return isinstance(self._link.session, ListsMovements | PaysFunding)

    async def step(self) -> float:
        db, link, pace = self._core.db, self._link, self._core.pace
        try:
            if isinstance(link.session, ListsMovements):
                await db.write(self._tell, await link.session.movements())
            if isinstance(link.session, PaysFunding) and time.monotonic() >= self._funding_at:
                self._funding_at = time.monotonic() + _POLLS_FOR_FUNDING * pace.funds_seconds
                now, cursor = self._core.clock(), await db.read(accounts.cursor, link.account_id, _FUNDING)
                since = max(link.linked_at, datetime.fromisoformat(cursor) - _OVERLAP) if cursor else link.linked_at
                await db.write(self._book, await link.session.funding(since), now)
        except ExchangeError as error:
            log.info("funds not read", account=link.account_id, reason=str(error))
        return pace.funds_seconds

    def _tell(self, connection: Connection, movements: Sequence[Movement]) -> None:
        link = self._link
        by_key = {f"{'deposit' if each.is_deposit else 'withdrawal'} {each.id}": each for each in reversed(movements)}
        changed = tracked.changes(connection, link.account_id, {key: each.progress for key, each in by_key.items()})
        is_first = accounts.cursor(connection, link.account_id, _MOVEMENTS) is None
        if is_first:
            accounts.set_cursor(connection, link.account_id, _MOVEMENTS, "read")
        since = link.linked_at if is_first else link.linked_at - _DATING_DOUBT
        for key, before in changed.items():
            # Linking announces none of an account's history; but a withdrawal that can still be stopped is no history.
            movement = by_key[key]
            is_recent = movement.at > since if movement.at else not is_first
            if before or is_recent or movement.can_be_cancelled:
                outbox.add(connection, link.user_id, MovementSeen(link.label, movement), self._core.clock())

    def _book(self, connection: Connection, payments: Sequence[FundingPayment], read_at: datetime) -> None:
        account_id, by_key = self._link.account_id, {f"funding {each.id}": each for each in payments}
        for payment in (
            by_key[key] for key in tracked.changes(connection, account_id, dict.fromkeys(by_key, "booked"))
        ):
            lots = results.lots_of(connection, account_id, payment.pair)
            owner = lots[0].owner if lots else ""
            results.add(connection, account_id, payment.pair, owner, payment.at, Result(funding=payment.amount))
        accounts.set_cursor(connection, account_id, _FUNDING, read_at.isoformat())
