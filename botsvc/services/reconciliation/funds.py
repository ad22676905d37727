"""Polls for money that moves without a trade: notifies of deposits and withdrawals, and records funding."""

import time
from collections.abc import Sequence
from datetime import datetime, timedelta
from decimal import Decimal

import structlog
from sqlalchemy import Connection

from botsvc.domain.events import MovementDetected
from botsvc.domain.funds import FundingPayment, Movement
from botsvc.domain.pnl import Pnl
from botsvc.domain.trades import total_quantity
from botsvc.exchanges.errors import ExchangeError
from botsvc.exchanges.funds_ports import ListsMovements, PaysFunding
from botsvc.services.base.connections import AccountConnection
from botsvc.services.base.context import ServiceContext
from botsvc.services.tracking.trade_book import TradeBook
from botsvc.storage.repositories import accounts, outbox, pnl, poll_state, trades

log = structlog.get_logger()

_MOVEMENTS, _FUNDING = "movements", "funding"
# A payment may be listed some time after it is dated.
_OVERLAP = timedelta(hours=1)
# Funding is paid only every few hours, so it is read once in this many polls.
_POLLS_PER_FUNDING_READ = 4
# A movement is dated in whole seconds, by a clock and in a time zone that are not ours.
_TIMESTAMP_TOLERANCE = timedelta(days=1)


class FundsPoller:
    """Polls one account connection for deposits, withdrawals and funding payments."""

    def __init__(self, context: ServiceContext, account_conn: AccountConnection) -> None:
        self._context = context
        self._account_conn = account_conn
        self._funding_due_at = time.monotonic() + context.timings.funds_seconds

    @property
    def is_needed(self) -> bool:
        """Whether the session can list movements or funding payments at all."""
        return isinstance(self._account_conn.session, ListsMovements | PaysFunding)

    async def step(self) -> float:
        """Poll once, and return the seconds until the next poll."""
        db, account_conn, timings = self._context.db, self._account_conn, self._context.timings
        try:
            if isinstance(account_conn.session, ListsMovements):
                await db.write(self._record_movements, await account_conn.session.movements())
            if isinstance(account_conn.session, PaysFunding) and time.monotonic() >= self._funding_due_at:
                self._funding_due_at = time.monotonic() + _POLLS_PER_FUNDING_READ * timings.funds_seconds
                now, cursor = self._context.clock(), await db.read(accounts.cursor, account_conn.account_id, _FUNDING)
                since = (
                    max(account_conn.linked_at, datetime.fromisoformat(cursor) - _OVERLAP)
                    if cursor
                    else account_conn.linked_at
                )
                await db.write(self._record_funding, await account_conn.session.funding(since), now)
        except ExchangeError as error:
            log.info("funds not read", account=account_conn.account_id, reason=str(error))
        return timings.funds_seconds

    def _record_movements(self, connection: Connection, movements: Sequence[Movement]) -> None:
        """Store each movement's progress, and notify the user of those that are new or have changed."""
        account_conn = self._account_conn
        by_key = {f"{'deposit' if each.is_deposit else 'withdrawal'} {each.id}": each for each in reversed(movements)}
        changed = poll_state.record_changes(
            connection, account_conn.account_id, {key: each.progress for key, each in by_key.items()}
        )
        is_first = accounts.cursor(connection, account_conn.account_id, _MOVEMENTS) is None
        if is_first:
            accounts.set_cursor(connection, account_conn.account_id, _MOVEMENTS, "read")
        since = account_conn.linked_at if is_first else account_conn.linked_at - _TIMESTAMP_TOLERANCE
        for key, before in changed.items():
            # History from before linking is not reported, except for a withdrawal that can still be cancelled.
            movement = by_key[key]
            is_recent = movement.at > since if movement.at else not is_first
            if before or is_recent or movement.can_be_cancelled:
                outbox.add(
                    connection,
                    account_conn.user_id,
                    MovementDetected(account_conn.label, movement),
                    self._context.clock(),
                )

    def _record_funding(self, connection: Connection, payments: Sequence[FundingPayment], read_at: datetime) -> None:
        """Add the funding payments that are not yet recorded to the profit and loss, and advance the cursor."""
        account_id, by_key = self._account_conn.account_id, {f"funding {each.id}": each for each in payments}
        for payment in (
            by_key[key] for key in poll_state.record_changes(connection, account_id, dict.fromkeys(by_key, "booked"))
        ):
            _share_funding(TradeBook.of(connection, self._context, self._account_conn), payment)
        accounts.set_cursor(connection, account_id, _FUNDING, read_at.isoformat())


def _share_funding(book: TradeBook, payment: FundingPayment) -> None:
    """Share a funding payment by size among the trades that were open when it was paid."""
    held = trades.held_at(book.connection, book.account_id, payment.pair, payment.at)
    total = total_quantity(held)
    for trade in held:
        share = trade.quantity / total if total else Decimal(1) / len(held)
        book.save(book.add_result(trade, Pnl(funding=payment.amount * share), payment.at))
    if not held:
        pnl.add(book.connection, book.account_id, payment.pair, "", payment.at, Pnl(funding=payment.amount))
