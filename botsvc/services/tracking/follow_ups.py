"""Does the follow-up work for an order's fill or cancellation, such as queuing its stops.

It runs in the transaction that changes the order, so it happens exactly once.
"""

from dataclasses import replace
from datetime import datetime, timedelta
from decimal import Decimal

from sqlalchemy import Connection

from botsvc.domain.amounts import HUNDRED, ZERO
from botsvc.domain.intents import ExitType
from botsvc.domain.job_base import OrderSource
from botsvc.domain.jobs import AttachStops, ClosePosition, RecountHoldings
from botsvc.domain.leveraged_plans import CLOSE_ATTEMPTS
from botsvc.domain.markets import Side
from botsvc.domain.orders import Order, OrderPurpose, OrderStatus, OrderType
from botsvc.domain.positions import MarginSettings, Position, PositionRef
from botsvc.domain.spot_holdings import CHAT, SpotHolding
from botsvc.storage.repositories import emulated_stops, jobs, positions, spot_holdings

# How long the service's own jobs, such as closes and rescues, are retried while the exchange cannot be reached.
AUTOMATIC_JOB_LIFETIME = timedelta(seconds=60)


def queue_stops(
    connection: Connection,
    account_id: int,
    payload: AttachStops,
    now: datetime,
    ticket_id: str | None = None,
    parent_id: int | None = None,
) -> None:
    """Store a position's stops as emulated stops, and queue the job that attaches them.

    They are emulated first, so that the position is never without a stop.
    """
    emulated_stops.put(connection, account_id, payload.position, payload.bracket, payload.trail, now)
    jobs.add(
        connection, account_id, payload, now, now + AUTOMATIC_JOB_LIFETIME, ticket_id=ticket_id, parent_id=parent_id
    )


def queue_stops_for_fill(connection: Connection, before: Order, after: Order, now: datetime) -> None:
    """Queue the stops that an entry order asked for, if the order has a new fill."""
    if after.aim is None or after.position is None or after.filled == before.filled:
        return
    bracket = after.aim.bracket
    # A later fill must not undo a stop that the user has moved since the first.
    if before.filled:
        covered = set(emulated_stops.bracket(connection, after.account_id, after.position))
        for stored in positions.open_on(connection, [after.account_id]):
            covered |= stored.position.bracket.keys() if stored.position.ref == after.position else set()
        bracket = {exit_: price for exit_, price in bracket.items() if exit_ not in covered}
    if bracket:
        payload = AttachStops(after.position, bracket, after.aim.trail if ExitType.STOP_LOSS in bracket else None)
        queue_stops(connection, after.account_id, payload, now, parent_id=after.job_id)


def expect_position(connection: Connection, order: Order, quantity: Decimal, fill_id: int, now: datetime) -> None:
    """Store the position that an entry's fill implies, marked as gone, unless it is already stored.

    Where a liquidation leaves no order, this is the only trace of a position that opens and is liquidated between two
    reads. A read that finds the position replaces this record.
    """
    ref = PositionRef(order.pair, order.side, order.pair.quote)
    if not any(
        stored.position.ref == ref for stored in positions.of_account(connection, order.account_id, order.pair.kind)
    ):
        entry = order.average_price or order.price or ZERO
        expected = Position(
            ref=ref,
            exchange_id="",
            quantity=quantity,
            entry=entry,
            terms=MarginSettings(),
            margin=ZERO,
            liquidation_price=None,
        )
        positions.change(connection, positions.add(connection, order.account_id, expected, fill_id).id, gone_at=now)


def update_spot_holding(connection: Connection, order: Order, quantity: Decimal, now: datetime) -> PositionRef | None:
    """Apply a spot fill to its owner's holding, and after a sell queue a recount if one is needed.

    Return the holding's reference if the user's own sell ended it and removed its stops.
    """
    account_id, ref = order.account_id, order.position or PositionRef(order.pair, Side.BUY, CHAT)
    holding, stops_removed_from = spot_holdings.get(connection, account_id, ref), None
    if order.is_entry:
        if order.aim:
            holding = holding or SpotHolding(
                pair=order.pair, owner=ref.tag, bought=ZERO, sold=ZERO, entry=ZERO, coins_before=order.aim.before
            )
            entry = order.average_price or order.price or holding.entry
            spot_holdings.save(connection, account_id, replace(holding, bought=holding.bought + quantity, entry=entry))
        return None
    if holding:
        holding = replace(holding, sold=holding.sold + quantity)
        sold_all = order.aim and order.filled >= (order.aim.before or ZERO) and holding.may_be_only_fees
        if holding.gross > 0 and not sold_all:
            spot_holdings.save(connection, account_id, holding)
        elif spot_holdings.remove(connection, account_id, ref) and order.aim is None:
            stops_removed_from = ref
    holdings = [each for each in spot_holdings.of_account(connection, account_id) if each.pair.base == order.pair.base]
    if any(order.aim is None or each.coins_before is not None for each in holdings):
        jobs.add(
            connection,
            account_id,
            RecountHoldings(order.pair),
            now,
            now + AUTOMATIC_JOB_LIFETIME,
            parent_id=order.job_id,
        )
    return stops_removed_from


def retry_unfilled_close(connection: Connection, before: Order, after: Order, now: datetime) -> bool:
    """Queue another close for what a cancelled close left, up to CLOSE_ATTEMPTS. Return whether one was queued.

    A limit close is not retried, nor is one whose cancellation was requested.
    """
    just_cancelled = after.state is OrderStatus.CANCELLED and before.state is not OrderStatus.CANCELLED
    if (
        not just_cancelled
        or after.is_entry
        or after.cancel_asked
        or not after.remaining
        or after.style is OrderType.LIMIT
    ):
        return False
    if (
        after.role is OrderPurpose.TRADE
        or after.aim is None
        or after.position is None
        or after.aim.attempt + 1 >= CLOSE_ATTEMPTS
    ):
        return False
    source = OrderSource(after.origin, after.hook_name, after.note)
    payload = ClosePosition(
        position=after.position,
        percent=HUNDRED,
        at_most=after.remaining,
        role=after.role,
        source=source,
        attempt=after.aim.attempt + 1,
    )
    jobs.add(connection, after.account_id, payload, now, now + AUTOMATIC_JOB_LIFETIME, parent_id=after.job_id)
    return True
