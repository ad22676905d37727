"""Applies exchange reports to the stored orders.

Replies, stream events, callbacks and polls all change orders through `OrderTransaction.apply_report`.
"""

import asyncio
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import partial
from itertools import groupby

import structlog
from sqlalchemy import Connection

from botsvc.common import metrics
from botsvc.common.timings import Timings
from botsvc.domain.accounts import Account, AccountLabel
from botsvc.domain.events import OrderChange, OrderChanged, StopsRemoved, TradeResultChanged
from botsvc.domain.markets import MarketKind, Pair
from botsvc.domain.orders import (
    ABSENT,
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
from botsvc.exchanges.ports import Capabilities, Exchange
from botsvc.exchanges.server_clock import ServerClock
from botsvc.services.base.connections import AccountConnection
from botsvc.services.base.context import ServiceContext
from botsvc.services.tracking import follow_ups
from botsvc.services.tracking.trade_book import TradeBook
from botsvc.services.tracking.trade_fills import ReportedFill, TradeChanges, apply_to_trades
from botsvc.storage.db.after_commit import Topic, after_commit, announce
from botsvc.storage.repositories import accounts, fills, orders, outbox, trades

log = structlog.get_logger()

_FINAL_CHANGES = {
    OrderStatus.CANCELLED: OrderChange.CANCELLED,
    OrderStatus.REJECTED: OrderChange.REJECTED,
    OrderStatus.REVERSED: OrderChange.REVERSED,
}
_FAILURE_CHANGES = {
    OrderStatus.NOT_SENT: OrderChange.NOT_SENT,
    OrderStatus.REJECTED: OrderChange.REJECTED,
    OrderStatus.UNKNOWN: OrderChange.UNKNOWN,
    OrderStatus.MISSING: OrderChange.MISSING,
    OrderStatus.NOT_PLACED: OrderChange.NOT_PLACED,
}
# The status that an order must have for each failure. Any other means that the exchange has reported on it meanwhile.
_FAILS_FROM = {OrderStatus.MISSING: RESTING, OrderStatus.NOT_PLACED: {OrderStatus.UNKNOWN}}
# An exit is reported as a whole, so these changes to its orders are not, and the next three only for its first.
_PART_OF_AN_EXIT = {OrderChange.PLACED, OrderChange.CANCELLED, OrderChange.REJECTED, OrderChange.NOT_SENT}
_TOLD_ONCE_AN_EXIT = {OrderChange.UNKNOWN, OrderChange.FOUND, OrderChange.NOT_PLACED}
# Added to an exchange's own window for a request, since we know its clock only roughly.
_WINDOW_MARGIN_SECONDS = 5
# Of two similar orders of unknown outcome, a report is about the one that was sent nearer its time. The gaps are
# compared in steps of this size, because a smaller difference means nothing.
_MATCH_TIME_STEP = timedelta(seconds=30)
# An account's `linked_at` is by our clock, which may have been set back since.
_LINK_TIME_TOLERANCE = timedelta(minutes=10)
_UNCONFIRMED = UNCERTAIN | {OrderStatus.NOT_SENT, OrderStatus.MISSING}


@dataclass(frozen=True)
class OrderTransaction:
    """Changes one account's orders in one transaction, so that a change and its notification commit together."""

    connection: Connection
    account_id: int
    user_id: int
    label: AccountLabel
    linked_at: datetime
    now: datetime
    # How long a crossing limit order may rest before its remainder is cancelled.
    crossing_time: timedelta
    exchange: Exchange
    timings: Timings

    @property
    def book(self) -> TradeBook:
        return TradeBook(self.connection, self.account_id, self.user_id, self.label, self.now)

    def find_order(self, report: OrderReport) -> Order | None:
        """Return the stored order that the report identifies, if any."""
        return orders.find_for_report(self.connection, self.account_id, report)

    def apply_report(self, report: OrderReport, order: Order | None, *, historical: bool = False) -> bool:
        """Apply an exchange report to an order, and return whether it held a new fill.

        In the same transaction, apply the fill to its trades, and queue stops and notifications. If `order` is None,
        match the report to an order of unknown outcome, or adopt it as external. A historical report only updates the
        order, and returns False.
        """
        if order is None:
            order = self._match_uncertain_order(report) or self._adopt(report)
            historical = historical or (order.origin is OrderOrigin.ELSEWHERE and self._predates_link(report))
        before, after = order, self._with_cancel_deadline(advance_order(order, report))
        if after == before:
            return False
        changes = TradeChanges() if historical else self._record_fill(before, after, report)
        after = replace(after, trade_id=after.trade_id or changes.first_trade_id)
        self._save(before, after)
        if historical:
            return False
        self._notify_changes(before, after, changes)
        if changes.added_to:
            follow_ups.protect_entry(self.book, before, after, changes.added_to)
        follow_ups.advance_exit(self.book, before, after)
        return after.filled != before.filled

    def mark_failed(self, order_id: int, state: OrderStatus, reason: str | None) -> None:
        """Move an order to a failure state, and notify the user.

        Do nothing if the exchange has reported on the order meanwhile, as when the stream did and the reply never came.
        """
        before = orders.get(self.connection, order_id)
        if before.state in _FAILS_FROM.get(state, {OrderStatus.SENDING}):
            order = replace(before, state=state, arrives_by=self.arrival_deadline(before))
            orders.save(self.connection, order)
            self.notify(_FAILURE_CHANGES[state], order, reason=reason)
            follow_ups.advance_exit(self.book, before, order)
            announce(self.connection, Topic.ORDERS, (self.account_id, order.pair.kind))
        elif before.state is OrderStatus.UNKNOWN and before.arrives_by:
            # A repeat of it has failed, which says nothing of the first request.
            orders.save(self.connection, replace(before, arrives_by=self.arrival_deadline(before)))

    def arrival_deadline(self, order: Order) -> datetime:
        """Return when a request for the order that is sent just now can no longer arrive."""
        seconds, window = self.timings.arrival_seconds, self._capabilities(order).request_window_seconds
        return self.now + timedelta(seconds=min(seconds, window + _WINDOW_MARGIN_SECONDS) if window else seconds)

    def _capabilities(self, order: Order) -> Capabilities:
        return self.exchange.venues[order.pair.kind].traits

    def notify(self, change: OrderChange, order: Order, *, reason: str | None = None) -> None:
        self._queue_notification(OrderChanged(self.label, change, order, reason=reason))

    def _with_cancel_deadline(self, order: Order) -> Order:
        """Give a crossing limit order that has come to rest the time at which its remainder is cancelled."""
        if order.style is OrderType.CROSSING and order.state in RESTING and order.cancel_at is None:
            return replace(order, cancel_at=self.now + self.crossing_time)
        return order

    def _save(self, before: Order, after: Order) -> None:
        """Store the order, and wake the account's sync if it has changed a position or has just come to rest."""
        orders.save(self.connection, after)
        moved_position = after.pair.kind is not MarketKind.SPOT and after.filled > before.filled
        if moved_position or (after.state in RESTING and before.state not in RESTING):
            announce(self.connection, Topic.ORDERS, (self.account_id, after.pair.kind))

    def _record_fill(self, before: Order, after: Order, report: OrderReport) -> TradeChanges:
        """Store the new fill, if there is one, and apply it and any new price or fee to the order's trades."""
        filled_at, quantity = min(report.updated_at or self.now, self.now), after.filled - before.filled
        fill_id = fills.add(self.connection, before, quantity, filled_at) if quantity else None
        capabilities = self._capabilities(after)
        self._record_fill_price(before, after)
        if fill_id and after.pair.kind is MarketKind.PERPETUAL and after.is_entry and not capabilities.nets_positions:
            follow_ups.expect_position(self.connection, after, quantity=quantity, fill_id=fill_id, now=self.now)
        return apply_to_trades(
            self.book, capabilities, before, after, ReportedFill(fill_id, filled_at, report.position_tag)
        )

    def _record_fill_price(self, before: Order, after: Order) -> None:
        """Set the price of the order's unpriced fills. Some exchanges report a price later than its fill."""
        if after.average_price is not None and after.priced > before.priced:
            price = (after.priced_value - before.priced_value) / (after.priced - before.priced)
            fills.set_missing_prices(self.connection, before.id, price)

    def _notify_changes(self, before: Order, after: Order, changes: TradeChanges) -> None:
        # LiquidationDetector reports a liquidation as a whole, together with its position.
        if after.role is OrderPurpose.LIQUIDATION:
            return
        for change in _changes(before, after):
            event = OrderChanged(self.label, change, after)
            if change is OrderChange.FILLED:
                shared = follow_ups.shared_exits(self.book, after, changes)
                event = replace(
                    event, newly_filled=after.filled - before.filled, result=changes.result, shared_exits=shared
                )
            self._queue_notification(event)
        if changes.result and after.filled == before.filled:
            self.book.notify(TradeResultChanged(self.label, after, changes.result))
        for ref in changes.lost_stops:
            self.book.notify(StopsRemoved(self.label, ref))

    def _queue_notification(self, event: OrderChanged) -> None:
        """Queue the notification, and log and count it once the transaction commits."""
        if _is_worth_telling(event):
            outbox.add(self.connection, self.user_id, event, self.now)
        after_commit(self.connection, partial(_log_change, event))

    def _match_uncertain_order(self, report: OrderReport) -> Order | None:
        """Return the order of unknown outcome that a report with no client id is most likely about, if any."""
        if report.client_id is not None:
            return None
        uncertain = orders.in_states(self.connection, UNCERTAIN, [self.account_id])
        candidates = [(each, order) for order in uncertain for each in self._redated(order) if each.resembles(report)]

        def distance(candidate: tuple[Order, Order]) -> tuple[int, bool, bool]:
            redated, order = candidate
            gap = abs((report.created_at or redated.created_at) - redated.created_at)
            return (
                gap // _MATCH_TIME_STEP,
                order.quantity != report.quantity,
                order.state in ABSENT,
            )

        return min(candidates, key=distance)[1] if candidates else None

    def _redated(self, order: Order) -> list[Order]:
        """Return a copy of the order for each creation time that a report might give it.

        Our clock may have been set since the order was sent, or another replica may have sent it.
        """
        times = (
            self.exchange.server_clock.conversions(made_at(order.client_id)) if order.client_id else [order.created_at]
        )
        return [replace(order, created_at=created_at) for created_at in times]

    def _adopt(self, report: OrderReport) -> Order:
        """Store a new order for a report of one that was placed outside the service."""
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
        """Return whether the order has rested unchanged since before the account was linked.

        Linking missed such an order, but it is still historical. When that is uncertain, return False, so that the user
        is notified.
        """
        last_change_at = report.updated_at if report.filled else report.created_at
        if report.state is not OrderStatus.OPEN or last_change_at is None:
            return False
        return last_change_at + _LINK_TIME_TOLERANCE < self.linked_at <= self.now


def _is_worth_telling(event: OrderChanged) -> bool:
    aim = event.order.aim
    if aim is None or not aim.shares:
        return True
    if event.change in _TOLD_ONCE_AN_EXIT:
        return not aim.attempt
    return event.change is not OrderChange.NOT_SENT if aim.rests else event.change not in _PART_OF_AN_EXIT


def _log_change(event: OrderChanged) -> None:
    order = event.order
    metrics.ORDER_CHANGES.labels(event.change).inc()
    fields = {"trace": order.trace, "order": order.id, "account": order.account_id, "reason": event.reason}
    log.info(f"order {event.change}", **{name: value for name, value in fields.items() if value})


def _changes(before: Order, after: Order) -> Iterator[OrderChange]:
    """Yield the changes between two states of an order that the user is notified of."""
    is_new, filled_more = before.state is OrderStatus.SENDING, after.filled > before.filled
    if before.state in _UNCONFIRMED:
        yield OrderChange.TURNED_UP if before.state is OrderStatus.NOT_PLACED else OrderChange.FOUND
    elif is_new and after.state in LIVE and not filled_more:
        if not (after.origin is OrderOrigin.ELSEWHERE and after.style is OrderType.MARKET):
            yield OrderChange.PLACED
    elif not (is_new or after.spend) and after.terms != before.terms:
        yield OrderChange.AMENDED
    if filled_more:
        yield OrderChange.FILLED
    if after.state is not before.state and after.state in _FINAL_CHANGES:
        yield _FINAL_CHANGES[after.state]


def _in_time_order(transaction: OrderTransaction, reports: Sequence[OrderReport]) -> Iterator[OrderReport]:
    """Yield reports by their time. Each must be applied before the next is taken.

    Within one moment, those against an open trade go first, so that it ends before the next begins. Other closes go
    last, since they can only be for what that moment opens.
    """

    def moment(report: OrderReport) -> datetime:
        return report.updated_at or report.created_at or transaction.now

    for _, group in groupby(sorted(reports, key=moment), key=moment):
        tied = list(group)
        if len(tied) > 1:
            held = {(each.pair, each.side) for each in trades.open_on(transaction.connection, transaction.account_id)}
            tied.sort(
                key=lambda each: ((each.pair, each.side.opposite) not in held, each.role is not OrderPurpose.TRADE)
            )
        yield from tied


class OrderTracker:
    """Records exchange reports and failures for the orders of any account."""

    def __init__(self, context: ServiceContext) -> None:
        self._context = context
        # The replies that are awaited, by account id, each with the market of its order.
        self._in_flight: dict[int, dict[asyncio.Event, Pair]] = {}
        self._exchanges = {each.profile.title: each for each in context.exchanges.values()}

    def server_clock(self, label: AccountLabel) -> ServerClock:
        return self._exchanges[label.exchange_title].server_clock

    def transaction(self, connection: Connection, account: AccountConnection | Account) -> OrderTransaction:
        """Return an OrderTransaction for the account, on a database connection that is in a transaction."""
        context = self._context
        if isinstance(account, AccountConnection):
            account_id, label = account.account_id, account.label
        else:
            account_id, label = account.id, context.label(account)
        return OrderTransaction(
            connection=connection,
            account_id=account_id,
            user_id=account.user_id,
            label=label,
            linked_at=account.linked_at,
            now=context.clock(),
            crossing_time=timedelta(seconds=context.settings.crossing_seconds),
            exchange=self._exchanges[label.exchange_title],
            timings=context.timings,
        )

    def expect_repeat(self, connection: Connection, account_conn: AccountConnection, order_id: int) -> bool:
        """Allow an order of unknown outcome the time to arrive once more. Return False if it is no longer unknown."""
        order = orders.get(connection, order_id)
        if order.state is not OrderStatus.UNKNOWN or order.arrives_by is None or order.cancel_asked:
            return False
        sending = timedelta(seconds=self._context.timings.placing_timeout_seconds)
        deadline = self.transaction(connection, account_conn).arrival_deadline(order) + sending
        orders.save(connection, replace(order, arrives_by=deadline))
        return True

    @contextmanager
    def awaiting_reply(self, account_conn: AccountConnection, pair: Pair) -> Iterator[None]:
        """Mark an order on `pair` as in flight for the length of the block.

        Meanwhile `record` defers that pair's reports that match no stored order, because they may be about this one.
        """
        replied, awaited = asyncio.Event(), self._in_flight.setdefault(account_conn.account_id, {})
        awaited[replied] = pair
        try:
            yield
        finally:
            del awaited[replied]
            replied.set()

    async def record(
        self, account_conn: AccountConnection, reports: Sequence[OrderReport], cursor: str | None = None
    ) -> bool:
        """Apply reports, and return whether any held a new fill.

        A report that may be about an order in flight waits for that order's reply. The cursor is stored in the same
        transaction as the last of the reports.
        """
        if not reports and cursor is None:
            return False
        filled, waiting = await self._context.db.write(self._record, account_conn, reports, cursor)
        while waiting and account_conn.account_id in self._context.shards.owned:
            pairs = {report.pair for report in waiting}
            for replied, pair in list(self._in_flight.get(account_conn.account_id, {}).items()):
                if pair in pairs:
                    await replied.wait()
            filled_too, waiting = await self._context.db.write(self._record, account_conn, waiting, cursor)
            filled = filled or filled_too
        return filled

    def _record(
        self,
        connection: Connection,
        account_conn: AccountConnection,
        reports: Sequence[OrderReport],
        cursor: str | None,
    ) -> tuple[bool, list[OrderReport]]:
        """Apply the reports that need not wait. Return whether any held a new fill, and the deferred reports."""
        transaction = self.transaction(connection, account_conn)
        filled, deferred = False, []
        in_flight_pairs = set(self._in_flight.get(account_conn.account_id, {}).copy().values())
        # The owner replica may be waiting for a reply. The reports deferred here are left for its polls.
        if account_conn.account_id not in self._context.shards.owned:
            in_flight_pairs |= {
                order.pair for order in orders.in_states(connection, [OrderStatus.SENDING], [account_conn.account_id])
            }
        for report in _in_time_order(transaction, reports):
            order = transaction.find_order(report)
            if order is None and report.pair in in_flight_pairs:
                deferred.append(report)
            else:
                filled |= transaction.apply_report(report, order)
        if cursor is not None and not deferred:
            accounts.set_cursor(connection, account_conn.account_id, account_conn.kind, cursor)
        return filled, deferred

    async def record_reply(self, account_conn: AccountConnection, order_id: int, report: OrderReport) -> None:
        """Apply the exchange's reply to an order that we sent.

        If the reply identifies another stored order, mark this one's outcome as unknown instead.
        """

        def write(connection: Connection) -> None:
            transaction = self.transaction(connection, account_conn)
            matched = transaction.find_order(report)
            if matched is None or matched.id == order_id:
                transaction.apply_report(report, orders.get(connection, order_id))
            else:
                transaction.mark_failed(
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
