"""Work that an order's fate calls for. It is queued in the same transaction, so it happens exactly once."""

from datetime import datetime, timedelta
from decimal import Decimal

from sqlalchemy import Connection

from botsvc.domain.amounts import HUNDRED, ZERO
from botsvc.domain.leveraged_plans import CLOSE_ATTEMPTS
from botsvc.domain.orders import Order, State
from botsvc.domain.positions import Position, PositionRef, Terms
from botsvc.domain.work import Closing, Protecting
from botsvc.storage import held_stops, jobs, positions

# How long the service's own closes and rescues are tried while the exchange cannot be reached.
AUTOMATIC_LIFE = timedelta(seconds=60)


def protect(
    connection: Connection, account_id: int, work: Protecting, now: datetime, ticket_id: str | None = None
) -> None:
    """Held first, so that there is no moment without a stop."""
    held_stops.hold(connection, account_id, work.position, work.bracket, now)
    jobs.add(connection, account_id, work, now, now + AUTOMATIC_LIFE, ticket_id=ticket_id)


def protect_new_fill(connection: Connection, before: Order, after: Order, now: datetime) -> None:
    if after.aim is None or after.position is None or after.filled == before.filled:
        return
    bracket = after.aim.bracket
    # A later fill must not undo a stop that the user has moved since the first.
    if before.filled:
        covered = set(held_stops.bracket(connection, after.account_id, after.position))
        for seen in positions.open_on(connection, [after.account_id]):
            covered |= seen.position.bracket.keys() if seen.position.ref == after.position else set()
        bracket = {exit_: price for exit_, price in bracket.items() if exit_ not in covered}
    if bracket:
        protect(connection, after.account_id, Protecting(after.position, bracket), now)


def expect_position(connection: Connection, order: Order, quantity: Decimal, fill_id: int, now: datetime) -> None:
    """Where a liquidation leaves no order, a position that comes and goes unseen is known only from its entry."""
    ref = PositionRef(order.pair, order.side, order.pair.quote)
    if not any(
        seen.position.ref == ref for seen in positions.of_account(connection, order.account_id, order.pair.kind)
    ):
        entry = order.average_price or order.price or ZERO
        expected = Position(ref, "", quantity, entry, Terms(), ZERO, None)
        positions.change(connection, positions.add(connection, order.account_id, expected, fill_id).id, gone_at=now)


def chase_remainder(connection: Connection, before: Order, after: Order, now: datetime) -> bool:
    """A close does not give up. Returns whether what it left is tried again."""
    just_cancelled = after.state is State.CANCELLED and before.state is not State.CANCELLED
    if not just_cancelled or after.is_entry or after.cancel_asked or not after.remaining:
        return False
    if after.aim is None or after.position is None or after.aim.attempt + 1 >= CLOSE_ATTEMPTS:
        return False
    work = Closing(after.position, HUNDRED, after.remaining, after.role, after.origin, after.aim.attempt + 1)
    jobs.add(connection, after.account_id, work, now, now + AUTOMATIC_LIFE)
    return True
