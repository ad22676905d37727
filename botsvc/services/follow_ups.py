"""Work that an order's fate calls for. It is queued in the same transaction, so it happens exactly once."""

from dataclasses import replace
from datetime import datetime, timedelta
from decimal import Decimal

from sqlalchemy import Connection

from botsvc.domain.amounts import HUNDRED, ZERO
from botsvc.domain.intents import Exit
from botsvc.domain.job_base import Source
from botsvc.domain.leveraged_plans import CLOSE_ATTEMPTS
from botsvc.domain.markets import Side
from botsvc.domain.orders import Order, Role, State, Style
from botsvc.domain.positions import Position, PositionRef, Terms
from botsvc.domain.stakes import CHAT, Stake
from botsvc.domain.work import Closing, Protecting, Recounting
from botsvc.storage import held_stops, jobs, positions, stakes

# How long the service's own closes and rescues are tried while the exchange cannot be reached.
AUTOMATIC_LIFE = timedelta(seconds=60)


def protect(
    connection: Connection,
    account_id: int,
    work: Protecting,
    now: datetime,
    ticket_id: str | None = None,
    parent_id: int | None = None,
) -> None:
    """Held first, so that there is no moment without a stop."""
    held_stops.hold(connection, account_id, work.position, work.bracket, work.trail, now)
    jobs.add(connection, account_id, work, now, now + AUTOMATIC_LIFE, ticket_id=ticket_id, parent_id=parent_id)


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
        work = Protecting(after.position, bracket, after.aim.trail if Exit.STOP_LOSS in bracket else None)
        protect(connection, after.account_id, work, now, parent_id=after.job_id)


def expect_position(connection: Connection, order: Order, quantity: Decimal, fill_id: int, now: datetime) -> None:
    """Where a liquidation leaves no order, a position that comes and goes unseen is known only from its entry."""
    ref = PositionRef(order.pair, order.side, order.pair.quote)
    if not any(
        seen.position.ref == ref for seen in positions.of_account(connection, order.account_id, order.pair.kind)
    ):
        entry = order.average_price or order.price or ZERO
        expected = Position(ref, "", quantity, entry, Terms(), ZERO, None)
        positions.change(connection, positions.add(connection, order.account_id, expected, fill_id).id, gone_at=now)


def follow_stake(connection: Connection, order: Order, quantity: Decimal, now: datetime) -> PositionRef | None:
    """Counts a spot fill toward its owner's coins. Returns them if a sell of the user's own has ended their stops."""
    account_id, ref = order.account_id, order.position or PositionRef(order.pair, Side.BUY, CHAT)
    stake, ended = stakes.get(connection, account_id, ref), None
    if order.is_entry:
        if order.aim:
            stake = stake or Stake(order.pair, ref.tag, ZERO, ZERO, ZERO, order.aim.before)
            entry = order.average_price or order.price or stake.entry
            stakes.save(connection, account_id, replace(stake, bought=stake.bought + quantity, entry=entry))
        return None
    if stake:
        stake = replace(stake, sold=stake.sold + quantity)
        sold_all = order.aim and order.filled >= (order.aim.before or ZERO) and stake.may_be_only_fees
        if stake.gross > 0 and not sold_all:
            stakes.save(connection, account_id, stake)
        elif stakes.remove(connection, account_id, ref) and order.aim is None:
            ended = ref
    left = [each for each in stakes.of_account(connection, account_id) if each.pair.base == order.pair.base]
    if any(order.aim is None or each.coins_before is not None for each in left):
        jobs.add(connection, account_id, Recounting(order.pair), now, now + AUTOMATIC_LIFE, parent_id=order.job_id)
    return ended


def chase_remainder(connection: Connection, before: Order, after: Order, now: datetime) -> bool:
    """A close does not give up. Returns whether what it left is tried again."""
    just_cancelled = after.state is State.CANCELLED and before.state is not State.CANCELLED
    if not just_cancelled or after.is_entry or after.cancel_asked or not after.remaining or after.style is Style.LIMIT:
        return False
    if (
        after.role is Role.TRADE
        or after.aim is None
        or after.position is None
        or after.aim.attempt + 1 >= CLOSE_ATTEMPTS
    ):
        return False
    source = Source(after.origin, after.hook_name, after.note)
    work = Closing(after.position, HUNDRED, after.remaining, after.role, source, after.aim.attempt + 1)
    jobs.add(connection, after.account_id, work, now, now + AUTOMATIC_LIFE, parent_id=after.job_id)
    return True
