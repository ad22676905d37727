"""Changes one account's trades, and does what must go with each change, such as ending a trade's stops with it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from decimal import Decimal

from sqlalchemy import Connection

from botsvc.domain.accounts import AccountLabel
from botsvc.domain.amounts import ZERO, exact
from botsvc.domain.events import Event, ExitEnded, ExitOutcome, OrderDenied, SignalRemark
from botsvc.domain.exit_goals import ExitGoal, ExitReason, stronger_goal
from botsvc.domain.markets import MarketKind
from botsvc.domain.orders import LIVE, Order
from botsvc.domain.pnl import Pnl
from botsvc.domain.positions import Position, PositionRef
from botsvc.domain.trades import OUTSIDE, Trade, hook_of, in_shrink_order, owner_of, total_quantity
from botsvc.services.base.connections import AccountConnection
from botsvc.services.base.context import ServiceContext
from botsvc.storage.db.after_commit import Topic, announce
from botsvc.storage.repositories import accounts, emulated_stops, orders, outbox, pnl, positions, trades


@dataclass(frozen=True)
class TradeBook:
    """One account's trades, within one transaction. Every change to a trade goes through `save`."""

    connection: Connection
    account_id: int
    user_id: int
    label: AccountLabel
    now: datetime

    @classmethod
    def of(cls, connection: Connection, context: ServiceContext, account: AccountConnection | int) -> "TradeBook":
        """Return the book of an account, which is given by its connection or its id."""
        if isinstance(account, AccountConnection):
            return cls(connection, account.account_id, account.user_id, account.label, context.clock())
        stored = accounts.get(connection, account)
        return cls(connection, stored.id, stored.user_id, context.label(stored), context.clock())

    def open_trades(self, kind: MarketKind) -> list[Trade]:
        return trades.open_on(self.connection, self.account_id, kind)

    def notify(self, event: Event) -> None:
        outbox.add(self.connection, self.user_id, event, self.now)

    def trade_for(self, owner: str, ref: PositionRef, opened_at: datetime) -> Trade:
        """Return the owner's open trade in a position. If there is none, store a new one, which is still empty."""
        for trade in trades.in_position(self.connection, self.account_id, ref):
            if trade.owner == owner:
                return replace(trade, tag=ref.tag)
        return trades.add(self.connection, Trade(0, self.account_id, ref.pair, ref.side, ref.tag, owner, opened_at))

    def save(self, trade: Trade) -> Trade:
        """Store a trade, and return it as stored. A goal that is met ends, and so does a trade with nothing left."""
        if trade.goal and not trade.to_exit:
            return self.end_goal(trade, ExitOutcome.DONE)
        if not trade.quantity and trade.closed_at is None:
            trade = replace(trade, closed_at=self.now)
            emulated_stops.remove(self.connection, self.account_id, emulated_stops.of_trade(self.connection, trade))
            orders.request_cancel(self.connection, self.exit_orders(trade), self.now)
        trades.save(self.connection, trade)
        if trade.goal:
            announce(self.connection, Topic.EXITS, self.account_id)
        return trade

    def exit_orders(self, trade: Trade) -> list[Order]:
        """Return the orders sent to reduce the trade that are open, or may be."""
        return [
            order
            for order in orders.in_states(self.connection, LIVE, [self.account_id])
            if not order.is_entry and (order.trade_id == trade.id or (order.aim and trade.id in order.aim.shares))
        ]

    def set_goal(self, trade: Trade, goal: ExitGoal) -> Trade:
        """Have the exit controller reduce a trade. A goal that the trade already has is never weakened."""
        if goal.reason.is_trigger and not goal.down_to and trade.pair.kind is not MarketKind.SPOT:
            # They would open the trade again. On spot, the controller cancels them before it sizes its sale.
            live = orders.in_states(self.connection, LIVE, [self.account_id])
            entries = [
                each for each in live if each.is_entry and each.position == trade.ref and owner_of(each) == trade.owner
            ]
            orders.request_cancel(self.connection, entries, self.now)
        stronger = stronger_goal(trade.goal, goal)
        for each in filter(None, (trade.goal, goal)):
            if (each.source, each.job_id, each.set_at) != (stronger.source, stronger.job_id, stronger.set_at):
                self._notify_displaced(trade, each, stronger)
        return self.save(replace(trade, goal=stronger))

    def _notify_displaced(self, trade: Trade, goal: ExitGoal, stronger: ExitGoal) -> None:
        """Tell the user of an alert's close that another exit has taken the place of, before it had an order."""
        source, asked = goal.source, _describe(trade, goal)
        if goal.rests and stronger.down_to:
            cause = "Another exit of this trade went ahead of it. Send it again if you still want it."
            self.notify(OrderDenied(self.label, asked, cause, False, source.hook_name, source.note))
        elif goal.reason is ExitReason.CLOSE and source.hook_name and not goal.standing_orders:
            remark = "It is now part of another exit of this trade."
            self.notify(SignalRemark(source.hook_name, asked, remark, self.label, source.note))

    def cancel_excess_closes(self, trade: Trade, reduced_by: Order) -> None:
        """Cancel the limit closes that a trade has become too small for, if they could close what is not its own."""
        closes = [each for each in self.exit_orders(trade) if each.id != reduced_by.id and not each.is_exit_attempt]
        if not closes or (trade.pair.kind is not MarketKind.SPOT and len(self.trades_in(trade.ref)) == 1):
            return
        left = trade.quantity - (reduced_by.remaining if reduced_by.trade_id == trade.id else ZERO)
        for order in closes:
            if order.remaining > left:
                orders.request_cancel(self.connection, [order], self.now)
            else:
                left -= order.remaining

    def end_goal(self, trade: Trade, outcome: ExitOutcome, detail: str | None = None) -> Trade:
        """Remove a trade's goal, and cancel the orders that were sent for it.

        The user is notified of dust, of the end of an exit that was delayed or called off, and of a close that needed
        no order.
        """
        goal = trade.goal
        assert goal is not None
        if outcome is not ExitOutcome.PRICE_FELL_BACK:
            fired = [stop for stop in emulated_stops.of_trade(self.connection, trade) if stop.id in goal.stop_ids]
            emulated_stops.remove(self.connection, self.account_id, fired)
        attempts = [order for order in self.exit_orders(trade) if order.is_exit_attempt and order.trade_id == trade.id]
        orders.request_cancel(self.connection, attempts, self.now)
        if outcome is ExitOutcome.DUST or (goal.notices and outcome is not ExitOutcome.CANCELLED):
            note = goal.source.note
            event = ExitEnded(self.label, trade.ref, goal.reason, outcome, trade.to_exit, goal.set_at, detail, note)
            outbox.add_replacing(self.connection, self.user_id, event, self.now, exit_subject(trade))
        elif outcome is ExitOutcome.WITHDRAWN:
            self._notify_not_done(goal, _describe(trade, goal), detail or "")
        elif outcome is ExitOutcome.DONE and goal.reason is ExitReason.CLOSE and not goal.standing_orders:
            cause = "There is nothing to close. It was already closed some other way."
            self._notify_not_done(goal, f"close the {trade.ref}", cause)
        announce(self.connection, Topic.EXITS, self.account_id)
        # Its remaining stops are watched again.
        announce(self.connection, Topic.GUARD, self.account_id)
        return self.save(replace(trade, goal=None))

    def _notify_not_done(self, goal: ExitGoal, asked: str, cause: str) -> None:
        event = OrderDenied(self.label, asked, cause, False, goal.source.hook_name, goal.source.note, is_order=False)
        self.notify(replace(event, automatic=goal.reason is ExitReason.RESCUE))

    def add_result(self, trade: Trade, result: Pnl, at: datetime) -> Trade:
        """Add a result to the account's profit and loss, and return the trade with it added, not yet saved."""
        pnl.add(self.connection, self.account_id, trade.pair, hook_of(trade.owner), at, result)
        return replace(trade, result=trade.result + result)

    def write_off(self, trade: Trade, quantity: Decimal, price: Decimal | None) -> Trade:
        """Reduce a trade by a quantity that no fill accounts for. With no `price`, it has no gain or loss."""
        trade, result = trade.realise(quantity, price)
        return self.save(replace(self.add_result(trade, result, self.now), quantity=trade.quantity - quantity))

    def leave_as_savings(self, trade: Trade) -> Trade:
        """End a spot trade whose last coins are too few to sell, and count them as savings."""
        self.add_savings(trade.pair.base, trade.quantity)
        return self.save(replace(trade, quantity=ZERO, costed=max(ZERO, trade.costed - trade.quantity)))

    def add_savings(self, coin: str, quantity: Decimal) -> None:
        savings = trades.savings_of(self.connection, self.account_id)
        trades.set_savings(self.connection, self.account_id, savings.plus(coin, quantity))

    def adopt(self, position: Position) -> None:
        """Give the outside trade whatever part of a position no trade accounts for."""
        excess = position.quantity - total_quantity(trades.in_position(self.connection, self.account_id, position.ref))
        if excess > 0:
            trade = self.trade_for(OUTSIDE, position.ref, self.now).with_cost(excess, position.entry)
            self.save(replace(trade, quantity=trade.quantity + excess))

    def trades_in(self, ref: PositionRef) -> list[Trade]:
        """Return a position's trades in the order in which they are reduced, and tie any that had no tag to it."""
        found = trades.in_position(self.connection, self.account_id, ref)
        return in_shrink_order(trade if trade.tag else self.save(replace(trade, tag=ref.tag)) for trade in found)

    def whole_position(self, ref: PositionRef) -> list[Trade]:
        """Return a position's trades, after adopting any part of it, as last read, that they do not account for."""
        for stored in positions.open_on(self.connection, [self.account_id]):
            # After a closing fill, the stored position may be larger only because it has not been read again.
            if stored.position.ref == ref and not orders.quantity_closed_after(
                self.connection, self.account_id, ref, nets=True, fill_id=stored.steady_fill_id
            ):
                self.adopt(stored.position)
        return self.trades_in(ref)

    def hand_over(self, given: Sequence[Trade], owner: str, ref: PositionRef) -> None:
        """Merge trades into the owner's trade in a position. Their stops go along, where it has none of that type."""
        for trade in given:
            taker = self.trade_for(owner, ref, trade.opened_at)
            if taker.id == trade.id:
                continue
            covered = {stop.exit for stop in emulated_stops.of_trade(self.connection, taker)}
            stops = [stop for stop in emulated_stops.of_trade(self.connection, trade) if stop.exit not in covered]
            emulated_stops.hand_over(self.connection, stops, taker)
            taker = taker.with_cost(trade.costed, trade.entry) if trade.costed else taker
            unknown_fee_on = taker.unknown_fee_on + trade.unknown_fee_on
            self.save(replace(taker, quantity=taker.quantity + trade.quantity, unknown_fee_on=unknown_fee_on))
            self.save(replace(trade, quantity=ZERO, costed=ZERO, goal=None))


def _describe(trade: Trade, goal: ExitGoal) -> str:
    at = f" at {exact(goal.limit)}" if goal.limit else ""
    return f"close {exact(trade.quantity - goal.down_to)} of the {trade.ref}{at}"


def exit_subject(trade: Trade) -> str:
    """Return the outbox subject of a trade's exit, so that newer news of it replaces what was not delivered yet."""
    return f"exit {trade.id}"
