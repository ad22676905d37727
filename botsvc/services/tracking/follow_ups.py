"""Work that an order's fate calls for. It is queued in the same transaction, so it happens exactly once."""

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

# How long the service's own closes and rescues are tried while the exchange cannot be reached.
AUTOMATIC_JOB_LIFETIME = timedelta(seconds=60)


def queue_stops(
    connection: Connection,
    account_id: int,
    payload: AttachStops,
    now: datetime,
    ticket_id: str | None = None,
    parent_id: int | None = None,
) -> None:
    """Held first, so that there is no moment without a stop."""
    emulated_stops.put(connection, account_id, payload.position, payload.bracket, payload.trail, now)
    jobs.add(
        connection, account_id, payload, now, now + AUTOMATIC_JOB_LIFETIME, ticket_id=ticket_id, parent_id=parent_id
    )


def queue_stops_for_fill(connection: Connection, before: Order, after: Order, now: datetime) -> None:
    if after.aim is None or after.position is None or after.filled == before.filled:
        return
    bracket = after.aim.bracket
    # A later fill must not undo a stop that the user has moved since the first.
    if before.filled:
        covered = set(emulated_stops.bracket(connection, after.account_id, after.position))
        for seen in positions.open_on(connection, [after.account_id]):
            covered |= seen.position.bracket.keys() if seen.position.ref == after.position else set()
        bracket = {exit_: price for exit_, price in bracket.items() if exit_ not in covered}
    if bracket:
        payload = AttachStops(after.position, bracket, after.aim.trail if ExitType.STOP_LOSS in bracket else None)
        queue_stops(connection, after.account_id, payload, now, parent_id=after.job_id)


def expect_position(connection: Connection, order: Order, quantity: Decimal, fill_id: int, now: datetime) -> None:
    """Where a liquidation leaves no order, a position that comes and goes unseen is known only from its entry."""
    ref = PositionRef(order.pair, order.side, order.pair.quote)
    if not any(
        seen.position.ref == ref for seen in positions.of_account(connection, order.account_id, order.pair.kind)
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
    """Counts a spot fill toward its owner's coins. Returns them if a sell of the user's own has ended their stops."""
    account_id, ref = order.account_id, order.position or PositionRef(order.pair, Side.BUY, CHAT)
    holding, ended = spot_holdings.get(connection, account_id, ref), None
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
            ended = ref
    left = [each for each in spot_holdings.of_account(connection, account_id) if each.pair.base == order.pair.base]
    if any(order.aim is None or each.coins_before is not None for each in left):
        jobs.add(
            connection,
            account_id,
            RecountHoldings(order.pair),
            now,
            now + AUTOMATIC_JOB_LIFETIME,
            parent_id=order.job_id,
        )
    return ended


def retry_unfilled_close(connection: Connection, before: Order, after: Order, now: datetime) -> bool:
    """A close does not give up. Returns whether what it left is tried again."""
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
