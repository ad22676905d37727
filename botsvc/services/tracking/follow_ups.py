"""Does the follow-up work for a change to an order: an entry's stops, and the progress of an exit.

It runs in the transaction that changes the order, so it happens exactly once.
"""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from decimal import Context, Decimal

from sqlalchemy import Connection

from botsvc.domain.amounts import ZERO
from botsvc.domain.events import ExitOutcome
from botsvc.domain.exit_goals import ExitGoal, ExitReason
from botsvc.domain.intents import ExitLevel, ExitType
from botsvc.domain.job_base import OrderSource
from botsvc.domain.jobs import AttachStops
from botsvc.domain.markets import MarketKind
from botsvc.domain.orders import LIVE, RESTING, Order, OrderOrigin, OrderStatus, PositionEffect
from botsvc.domain.positions import Bracket, MarginSettings, Position, PositionRef
from botsvc.domain.trades import Trade
from botsvc.services.tracking.trade_book import TradeBook
from botsvc.services.tracking.trade_fills import TradeChanges
from botsvc.storage.db.after_commit import Topic, announce
from botsvc.storage.repositories import emulated_stops, jobs, positions, trades

# How long the service's own jobs, such as a top-up, are retried while the exchange cannot be reached.
AUTOMATIC_JOB_LIFETIME = timedelta(seconds=60)
_MOVED_MUCH = Decimal("0.005")
# Few enough for the price step of most markets. A level that an exchange refuses stays emulated.
_FIVE_DIGITS = Context(prec=5)


def queue_stops(
    book: TradeBook,
    covered: Sequence[Trade],
    payload: AttachStops,
    ticket_id: str | None = None,
    parent_id: int | None = None,
) -> None:
    """Store stops on the trades that they cover, and queue the job that moves them to the exchange.

    They are emulated first, so that no trade is ever without its stop.
    """
    for trade in covered:
        emulated_stops.put(book.connection, trade, payload.bracket, payload.trail, book.now)
    payload, expires_at = (
        replace(payload, trade_ids=tuple(each.id for each in covered)),
        book.now + AUTOMATIC_JOB_LIFETIME,
    )
    jobs.add(book.connection, book.account_id, payload, book.now, expires_at, ticket_id=ticket_id, parent_id=parent_id)


def protect_entry(book: TradeBook, before: Order, after: Order, trade: Trade) -> None:
    """Queue the stops that an entry asked for, or close its new fill if the strategy has left the position since.

    A hook's stops cover its own trade. Those of a chat order cover the whole position, as its preview says.
    """
    if after.aim is None:
        return
    if after.aim.is_unwanted:
        source = OrderSource(after.origin, after.hook_name, after.note)
        down_to = max(ZERO, trade.kept - (after.filled - before.filled))
        book.set_goal(trade, ExitGoal(down_to, ExitReason.CLOSE, source, book.now, after.job_id, after.trace))
        return
    bracket = _bracket_from_fill(after, after.aim)
    # A later fill must not undo a stop that the user has moved since the first.
    if bracket and before.filled:
        in_place = {stop.exit for stop in emulated_stops.of_trade(book.connection, trade)}
        in_place |= _exchange_bracket(book, trade).keys()
        bracket = {exit_: price for exit_, price in bracket.items() if exit_ not in in_place}
    if bracket:
        is_for_position = after.origin is OrderOrigin.CHAT and after.pair.kind is MarketKind.PERPETUAL
        payload = AttachStops(trade.ref, bracket, after.aim.trail if ExitType.STOP_LOSS in bracket else None)
        covered = book.trades_in(trade.ref) if is_for_position else [trade]
        queue_stops(book, covered, payload, parent_id=after.job_id)


def _bracket_from_fill(order: Order, aim: PositionEffect) -> Bracket:
    """Return an entry's exits. One given as a percentage follows the fill, if the price moved much on the way."""
    bracket, price = dict(aim.bracket), order.average_price
    for exit_, planned in aim.bracket.items():
        if price and exit_ in aim.distances:
            level = ExitLevel(aim.distances[exit_], is_percent=True).price(exit_, order.side, price)
            if abs(level - planned) > price * _MOVED_MUCH:
                bracket[exit_] = _FIVE_DIGITS.plus(level)
    return bracket


def shared_exits(book: TradeBook, order: Order, changes: TradeChanges) -> Bracket:
    """Return the exchange's stops on a position, if a fill has put them over an owner who did not set them.

    That happens when one owner adds to another's position, and when a hook leaves a position that others stay in.
    """
    if order.pair.kind is not MarketKind.PERPETUAL:
        return {}
    trade = changes.added_to
    if trade is None and order.hook_name and changes.result and changes.result.is_over:
        trade = trades.get(book.connection, changes.result.trade_ids[0])
    if trade is None:
        return {}
    others = [each for each in trades.in_position(book.connection, book.account_id, trade.ref) if each.id != trade.id]
    bracket = _exchange_bracket(book, trade) if others else {}
    # An entry that was placed before the position opened took its stops along, and they now replace the position's.
    if bracket and order.is_entry and order.aim and all(order.created_at < each.opened_at for each in others):
        return bracket | order.aim.bracket
    return bracket


def _exchange_bracket(book: TradeBook, trade: Trade) -> Bracket:
    stored = positions.open_on(book.connection, [book.account_id])
    return next((each.position.bracket for each in stored if trade.is_part_of(each.position.ref)), {})


def advance_exit(book: TradeBook, before: Order, after: Order) -> None:
    """Update the goals that an order was sent for when its status changes, and wake the exit controller."""
    if not (after.aim and after.aim.shares) or after.state is before.state:
        return
    announce(book.connection, Topic.EXITS, book.account_id)
    for trade in (trades.get(book.connection, trade_id) for trade_id in after.aim.shares):
        goal = trade.goal
        if goal is None or goal.rests != after.aim.rests or before.state not in LIVE:
            continue
        if goal.rests and before.state not in RESTING and after.state is OrderStatus.REJECTED:
            book.end_goal(trade, ExitOutcome.CANCELLED)
        elif goal.rests and before.state not in RESTING and after.exchange_id:
            book.end_goal(trade, ExitOutcome.DONE)
        elif after.state not in LIVE:
            unfilled = goal.unfilled + (after.state is OrderStatus.CANCELLED)
            standing = max(0, goal.standing_orders - (not after.filled))
            book.save(replace(trade, goal=replace(goal, unfilled=unfilled, standing_orders=standing)))


def take_users_word(book: TradeBook, order: Order) -> None:
    """Act on the user's answer about an order of unknown outcome. An exit that they say was placed is not repeated."""
    announce(book.connection, Topic.EXITS, book.account_id)
    if order.state is not OrderStatus.PRESUMED_PLACED or order.aim is None:
        return
    for trade_id, share in order.aim.shares.items():
        trade = trades.get(book.connection, trade_id)
        if trade.goal:
            trade = book.end_goal(trade, ExitOutcome.CANCELLED)
        # A position shows for itself whether it shrank. Coins can hide among savings, which must not be sold for them.
        if trade.pair.kind is MarketKind.SPOT and trade.quantity and not order.aim.rests:
            book.add_savings(trade.pair.base, min(share, trade.quantity))
            book.write_off(trade, min(share, trade.quantity), None)


def expect_position(connection: Connection, order: Order, quantity: Decimal, fill_id: int, now: datetime) -> None:
    """Store the position that an entry's fill implies, marked as gone, unless it is already stored.

    Where a liquidation leaves no order, this is the only trace of a position that opens and is liquidated between two
    reads. A read that finds the position replaces this record.
    """
    ref = PositionRef(order.pair, order.side, order.pair.quote)
    if not any(
        stored.position.ref == ref for stored in positions.of_account(connection, order.account_id, order.pair.kind)
    ):
        expected = Position(
            ref=ref,
            exchange_id="",
            quantity=quantity,
            entry=order.average_price or order.price or ZERO,
            terms=MarginSettings(),
            margin=ZERO,
            liquidation_price=order.aim.liquidation_price if order.aim else None,
        )
        positions.change(connection, positions.add(connection, order.account_id, expected, fill_id).id, gone_at=now)
