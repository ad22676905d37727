"""The one ledger. Replies, stream events, callbacks and polls all change orders through `Book.enter`."""

import asyncio
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import partial

import structlog
from sqlalchemy import Connection

from botsvc.common import metrics
from botsvc.domain.accounts import Account, AccountLabel
from botsvc.domain.events import OrderChange, OrderChanged, StopsRemoved
from botsvc.domain.markets import MarketKind, Pair
from botsvc.domain.orders import (
    LIVE,
    RESTING,
    UNCERTAIN,
    Order,
    OrderOrigin,
    OrderPurpose,
    OrderReport,
    OrderStatus,
    OrderType,
    advance_order,
)
from botsvc.exchanges.client_ids import made_at
from botsvc.exchanges.server_clock import ServerClock
from botsvc.services.base.connections import AccountConnection
from botsvc.services.base.context import ServiceContext
from botsvc.services.tracking import follow_ups, pnl
from botsvc.storage.db.after_commit import Topic, after_commit, announce
from botsvc.storage.repositories import accounts, fills, orders, outbox

log = structlog.get_logger()

_ENDINGS = {
    OrderStatus.CANCELLED: OrderChange.CANCELLED,
    OrderStatus.REJECTED: OrderChange.REJECTED,
    OrderStatus.REVERSED: OrderChange.REVERSED,
}
_FAILURES = {
    OrderStatus.NOT_SENT: OrderChange.NOT_SENT,
    OrderStatus.REJECTED: OrderChange.REJECTED,
    OrderStatus.UNKNOWN: OrderChange.UNKNOWN,
    OrderStatus.MISSING: OrderChange.MISSING,
}
# Of two alike orders in doubt, a report is about the one sent nearer its time. Less than this tells nothing.
_AS_NEAR = timedelta(seconds=30)
# The link is dated by our clock, which may have been set back since.
_LINK_DOUBT = timedelta(minutes=10)
_LOST_SIGHT_OF = UNCERTAIN | {OrderStatus.NOT_SENT, OrderStatus.MISSING}


@dataclass(frozen=True)
class OrderTransaction:
    """One account's orders, inside one transaction: a change and its notice are committed together."""

    connection: Connection
    account_id: int
    user_id: int
    label: AccountLabel
    linked_at: datetime
    now: datetime
    crossing_time: timedelta
    # Whether an order against a position reduces it, in the kind of market that reports are entered for.
    nets: bool
    server_clock: ServerClock

    def find_order(self, report: OrderReport) -> Order | None:
        return orders.find_for_report(self.connection, self.account_id, report)

    def apply_report(self, report: OrderReport, order: Order | None, *, quietly: bool = False) -> bool:
        """`order` is the one that the report names, if any. Returns whether it told of a new fill."""
        if order is None:
            order = self._doubted_twin(report) or self._adopt(report)
            quietly = quietly or (order.origin is OrderOrigin.ELSEWHERE and self._predates_link(report))
        after = advance_order(order, report)
        if after.style is OrderType.CROSSING and after.state in RESTING and after.cancel_at is None:
            after = replace(after, cancel_at=self.now + self.crossing_time)
        if after == order:
            return False
        orders.save(self.connection, after)
        moved_position = after.pair.kind is not MarketKind.SPOT and after.filled > order.filled
        if moved_position or (after.state in RESTING and order.state not in RESTING):
            announce(self.connection, Topic.ORDERS, (self.account_id, after.pair.kind))
        if quietly:
            return False

        newly_filled, ended = after.filled - order.filled, None
        filled_at = min(report.updated_at or self.now, self.now)
        if newly_filled:
            fill_id = fills.add(self.connection, order, newly_filled, filled_at)
            if after.pair.kind is MarketKind.SPOT:
                ended = follow_ups.update_spot_holding(self.connection, after, newly_filled, self.now)
            elif after.pair.kind is MarketKind.PERPETUAL and after.is_entry and not self.nets:
                follow_ups.expect_position(self.connection, after, newly_filled, fill_id, self.now)
        if after.average_price is not None and after.priced > order.priced:
            price = (after.priced_value - order.priced_value) / (after.priced - order.priced)
            fills.set_missing_prices(self.connection, order.id, price)
        pnl.record_order_pnl(self.connection, order, after, self.nets, filled_at)
        follow_ups.queue_stops_for_fill(self.connection, order, after, self.now)
        chasing = follow_ups.retry_unfilled_close(self.connection, order, after, self.now)
        # A liquidation is told whole, with its position.
        for change in () if after.role is OrderPurpose.LIQUIDATION else _changes(order, after):
            self._tell(
                OrderChanged(self.label, change, after, newly_filled * (change is OrderChange.FILLED), chasing=chasing)
            )
        if ended:
            outbox.add(self.connection, self.user_id, StopsRemoved(self.label, ended), self.now)
        return bool(newly_filled)

    def mark_failed(self, order_id: int, state: OrderStatus, reason: str | None) -> None:
        """Does nothing if the exchange has since said better, as when a stream beat a reply that never came."""
        order = orders.get(self.connection, order_id)
        if order.can_become(state) and (order.state is OrderStatus.SENDING or state is OrderStatus.MISSING):
            order = replace(order, state=state)
            orders.save(self.connection, order)
            self.notify(_FAILURES[state], order, reason=reason)
            announce(self.connection, Topic.ORDERS, (self.account_id, order.pair.kind))

    def notify(self, change: OrderChange, order: Order, *, reason: str | None = None) -> None:
        self._tell(OrderChanged(self.label, change, order, reason=reason))

    def _tell(self, event: OrderChanged) -> None:
        outbox.add(self.connection, self.user_id, event, self.now)
        after_commit(self.connection, partial(_note, event))

    def _doubted_twin(self, report: OrderReport) -> Order | None:
        if report.client_id is not None:
            return None
        doubted = orders.in_states(self.connection, UNCERTAIN, [self.account_id])
        twins = [(each, order) for order in doubted for each in self._redated(order) if each.resembles(report)]

        def distance(twin: tuple[Order, Order]) -> tuple[int, bool, bool]:
            gap = abs((report.created_at or twin[0].created_at) - twin[0].created_at)
            return gap // _AS_NEAR, twin[1].quantity != report.quantity, twin[1].state is OrderStatus.PRESUMED_ABSENT

        return min(twins, key=distance)[1] if twins else None

    def _redated(self, order: Order) -> list[Order]:
        """As a report would date it: our clock may have been set since, or the order be another replica's."""
        moments = self.server_clock.conversions(made_at(order.client_id)) if order.client_id else [order.created_at]
        return [replace(order, created_at=moment) for moment in moments]

    def _adopt(self, report: OrderReport) -> Order:
        order = Order(
            id=0,
            account_id=self.account_id,
            pair=report.pair,
            side=report.side,
            style=report.style,
            state=OrderStatus.SENDING,
            origin=OrderOrigin.ELSEWHERE,
            quantity=report.quantity,
            price=report.price,
            created_at=report.created_at or self.now,
            role=report.role,
            trigger=report.trigger,
            spend=report.spend,
            peg=report.peg,
        )
        return orders.add(self.connection, order)

    def _predates_link(self, report: OrderReport) -> bool:
        """An order that linking missed, and that has rested untouched since before, is history. In doubt it is told."""
        last_news_at = report.updated_at if report.filled else report.created_at
        if report.state is not OrderStatus.OPEN or last_news_at is None:
            return False
        return last_news_at + _LINK_DOUBT < self.linked_at <= self.now


def _note(event: OrderChanged) -> None:
    order = event.order
    metrics.ORDER_CHANGES.labels(event.change).inc()
    about = {"trace": order.trace, "order": order.id, "account": order.account_id, "reason": event.reason}
    log.info(f"order {event.change}", **{name: value for name, value in about.items() if value})


def _changes(before: Order, after: Order) -> Iterator[OrderChange]:
    is_new, filled_more = before.state is OrderStatus.SENDING, after.filled > before.filled
    if before.state in _LOST_SIGHT_OF:
        yield OrderChange.FOUND
    elif is_new and after.state in LIVE and not filled_more:
        if not (after.origin is OrderOrigin.ELSEWHERE and after.style is OrderType.MARKET):
            yield OrderChange.PLACED
    elif not (is_new or after.spend) and after.terms != before.terms:
        yield OrderChange.AMENDED
    if filled_more:
        yield OrderChange.FILLED
    if after.state is not before.state and after.state in _ENDINGS:
        yield _ENDINGS[after.state]


class OrderTracker:
    def __init__(self, context: ServiceContext) -> None:
        self._context = context
        self._awaited: dict[int, tuple[Pair, asyncio.Event]] = {}
        self._server_clocks = {each.profile.title: each.server_clock for each in context.exchanges.values()}

    def server_clock(self, label: AccountLabel) -> ServerClock:
        return self._server_clocks[label.exchange_title]

    def transaction(self, connection: Connection, of: AccountConnection | Account) -> OrderTransaction:
        context = self._context
        account_id, label = (
            (of.account_id, of.label) if isinstance(of, AccountConnection) else (of.id, context.label(of))
        )
        crossing_time = timedelta(seconds=context.settings.crossing_seconds)
        nets, theirs = isinstance(of, AccountConnection) and of.nets_positions, self.server_clock(label)
        return OrderTransaction(
            connection, account_id, of.user_id, label, of.linked_at, context.clock(), crossing_time, nets, theirs
        )

    @contextmanager
    def awaiting_reply(self, account_conn: AccountConnection, pair: Pair) -> Iterator[None]:
        """While an order is in flight, a report that names no order of ours may be about it, and so must wait."""
        replied = asyncio.Event()
        self._awaited[account_conn.account_id] = (pair, replied)
        try:
            yield
        finally:
            del self._awaited[account_conn.account_id]
            replied.set()

    async def record(
        self, account_conn: AccountConnection, reports: Sequence[OrderReport], cursor: str | None = None
    ) -> bool:
        """Returns whether any told of a new fill. The cursor is stored with the last of the reports."""
        if not reports and cursor is None:
            return False
        pair, replied = self._awaited.get(account_conn.account_id, (None, None))
        filled, held = await self._context.db.write(self._record, account_conn, reports, cursor, pair)
        if held and replied:
            await replied.wait()
            filled_too, _ = await self._context.db.write(self._record, account_conn, held, cursor, None)
            filled = filled or filled_too
        return filled

    def _record(
        self,
        connection: Connection,
        account_conn: AccountConnection,
        reports: Sequence[OrderReport],
        cursor: str | None,
        hold: Pair | None,
    ) -> tuple[bool, list[OrderReport]]:
        book, filled, held, holding = self.transaction(connection, account_conn), False, [], {hold}
        # Another replica may be waiting for the reply. What is held here is left for that one's polls.
        if account_conn.account_id not in self._context.shards.owned:
            holding |= {
                order.pair for order in orders.in_states(connection, [OrderStatus.SENDING], [account_conn.account_id])
            }
        for report in reports:
            order = book.find_order(report)
            if order is None and report.pair in holding:
                held.append(report)
            else:
                filled |= book.apply_report(report, order)
        if cursor is not None and not held:
            accounts.set_cursor(connection, account_conn.account_id, account_conn.kind, cursor)
        return filled, held

    async def record_reply(self, account_conn: AccountConnection, order_id: int, report: OrderReport) -> None:
        def write(connection: Connection) -> None:
            book = self.transaction(connection, account_conn)
            named = book.find_order(report)
            if named is None or named.id == order_id:
                book.apply_report(report, orders.get(connection, order_id))
            else:
                book.mark_failed(
                    order_id,
                    OrderStatus.UNKNOWN,
                    f"{account_conn.label.exchange_title} answered with another order's id.",
                )

        await self._context.db.write(write)

    async def mark_failed(
        self, account_conn: AccountConnection, order_id: int, state: OrderStatus, reason: str | None = None
    ) -> None:
        await self._context.db.write(
            lambda connection: self.transaction(connection, account_conn).mark_failed(order_id, state, reason)
        )
