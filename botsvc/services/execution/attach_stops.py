"""Sets a position's stop-loss and take-profit on the exchange. Any that it does not take stay emulated."""

import time
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from itertools import count

from sqlalchemy import Connection

from botsvc.domain.amounts import ZERO, exact
from botsvc.domain.errors import Refusal
from botsvc.domain.events import StopsAttached
from botsvc.domain.intents import ExitType
from botsvc.domain.jobs import AttachStops, Job
from botsvc.domain.orders import LIVE
from botsvc.domain.positions import Bracket, Position
from botsvc.domain.trades import Trade, owner_of, total_quantity
from botsvc.exchanges.errors import ExchangeError
from botsvc.services.base.connections import AccountConnection
from botsvc.services.base.context import ServiceContext
from botsvc.services.execution.retries import JobRetries
from botsvc.services.reconciliation.orders import OrderReconciler
from botsvc.services.risk import trading_state
from botsvc.services.tracking.position_tracker import PositionTracker
from botsvc.storage.repositories import emulated_stops, jobs, orders, outbox, trades


class AttachStopsExecutor:
    """Runs `AttachStops` jobs."""

    def __init__(
        self,
        context: ServiceContext,
        retries: JobRetries,
        position_tracker: PositionTracker,
        reconciler: OrderReconciler,
    ) -> None:
        self._reconciler = reconciler
        self._context = context
        self._db = context.db
        self._retries = retries
        self._position_tracker = position_tracker

    async def attach(self, account_conn: AccountConnection, job: Job, payload: AttachStops) -> None:
        """Move stops to the exchange where it can hold them, and notify the user where each now is.

        They have been emulated since the job was queued. The exchange's stop closes a whole position, so stops that
        cover only a part of one stay emulated.
        """
        accepted: Bracket = {}
        failure, trail, holds_stops = None, payload.trail, account_conn.venue.traits.holds_stops
        uncovered, position = ZERO, None
        try:
            await self._db.read(trading_state.check_account, account_conn.account_id, False)
            covered = await self._db.read(_covered, account_conn, payload)
            if account_conn.is_leveraged and covered:
                position = await self._await_position(account_conn, job, payload)
                failure = None if position else f"{account_conn.label.exchange_title} does not show the position yet."
        except (ExchangeError, Refusal) as error:
            failure = str(error)
        covered = await self._db.read(_covered, account_conn, payload)
        if not covered:
            raise Refusal(f"{account_conn.label.exchange_title} shows no such position: it is no longer open.")
        if position:
            trail = None if position.trailing else trail
            in_position = await self._db.read(trades.in_position, account_conn.account_id, payload.position)
            uncovered = total_quantity(in_position) - total_quantity(covered)
            if holds_stops and not uncovered:
                accepted, failure = await self._set_on_exchange(
                    account_conn, position, _exchange_bracket(payload, position)
                )
        failure = failure if holds_stops else None

        def write(connection: Connection) -> None:
            # A trailing stop stays emulated, with the exchange's fixed stop as a backstop.
            if not _may_be_replaced(connection, covered):
                _remove_emulated(connection, covered, accepted, with_trailing=trail is None)
            trailed = {ExitType.STOP_LOSS} if trail and not failure else set()
            emulated = {
                exit_: price for exit_, price in payload.bracket.items() if exit_ not in accepted.keys() | trailed
            }
            if jobs.finish(connection, job.id, jobs.JobOutcome.DONE):
                event = StopsAttached(account_conn.label, payload.position, accepted, emulated, failure, trail)
                event = replace(
                    event, quantity=total_quantity(covered), uncovered=uncovered, loss_at_stop=_loss(covered, payload)
                )
                outbox.add(connection, account_conn.user_id, event, self._context.clock())

        await self._db.write(write)

    async def _await_position(self, account_conn: AccountConnection, job: Job, payload: AttachStops) -> Position | None:
        """Return the position once the exchange shows it, which can be a moment after its entry has filled.

        Return None if its trades end meanwhile, or it does not show in the time that would take.
        """
        deadline = time.monotonic() + 2 * self._context.timings.explain_seconds
        for attempt in count(1):
            if position := (await self._position_tracker.read(account_conn)).find(payload.position):
                return position
            await self._reconciler.resolve_unknown_orders(account_conn)
            covered = await self._db.read(_covered, account_conn, payload)
            if not covered or time.monotonic() > deadline or not await self._retries.wait_before_retry(job, attempt):
                break
        return None

    async def _set_on_exchange(
        self, account_conn: AccountConnection, position: Position, bracket: Bracket
    ) -> tuple[Bracket, str | None]:
        """Set each exit on the exchange. Return those that it accepted, and why it did not accept the others."""
        accepted, failures = {}, []
        for exit_, price in bracket.items():
            try:
                if position.bracket.get(exit_) != price:
                    await account_conn.leveraged_session.set_exit(position, exit_, price)
                accepted[exit_] = price
            except ExchangeError as error:
                failures.append(str(error))
        after = None
        with suppress(ExchangeError):
            after = (await self._position_tracker.read(account_conn)).find(position.ref)
        for exit_ in position.bracket.keys() & bracket.keys() - accepted.keys():
            status = "may be gone" if after is None else "is still there" if exit_ in after.bracket else "is gone"
            failures.append(f"Its earlier {exit_.words}, at {exact(position.bracket[exit_])}, {status}.")
        return accepted, " ".join(dict.fromkeys(failures)) or None


def _exchange_bracket(payload: AttachStops, position: Position) -> Bracket:
    """Return the exits to set on the exchange. An emulated trailing stop must not loosen a nearer stop there."""
    old, new = position.bracket.get(ExitType.STOP_LOSS), payload.bracket.get(ExitType.STOP_LOSS)
    loosens = payload.trail and not position.trailing and old and new and position.ref.side.sign * (old - new) > 0
    return {exit_: price for exit_, price in payload.bracket.items() if not (loosens and exit_ is ExitType.STOP_LOSS)}


def _covered(connection: Connection, account_conn: AccountConnection, payload: AttachStops) -> list[Trade]:
    """Return the open trades that the job's stops are for. A job of an earlier release names none."""
    stops = emulated_stops.of_accounts(connection, [account_conn.account_id])
    ids = payload.trade_ids or [stop.trade_id for stop in stops]
    return [
        each for each in trades.in_position(connection, account_conn.account_id, payload.position) if each.id in ids
    ]


def _may_be_replaced(connection: Connection, covered: list[Trade]) -> bool:
    """Return whether another owner's resting entry has stops, which would replace the exchange's when it fills."""
    owners, ref = {trade.owner for trade in covered}, covered[0].ref
    return any(
        order.is_entry and order.position == ref and order.aim and order.aim.bracket and owner_of(order) not in owners
        for order in orders.in_states(connection, LIVE, [covered[0].account_id])
    )


def _loss(covered: list[Trade], payload: AttachStops) -> Decimal | None:
    """Return what the trades would lose at the stop-loss, before fees. None if that is no loss, or is not known."""
    stop = payload.bracket.get(ExitType.STOP_LOSS)
    if stop is None or not all(trade.costed for trade in covered):
        return None
    loss = sum((trade.side.sign * (trade.entry - stop) * trade.quantity for trade in covered), ZERO)
    return loss if loss > 0 else None


def _remove_emulated(connection: Connection, covered: list[Trade], exits: Bracket, with_trailing: bool) -> None:
    """Remove the trades' emulated stops for these exits.

    A fixed stop that has since been moved is kept. A trailing stop is removed only if `with_trailing` is set.
    """
    for trade in covered:
        stops = [stop for stop in emulated_stops.of_trade(connection, trade) if stop.exit in exits]
        removable = [stop for stop in stops if (with_trailing if stop.trail else stop.price == exits[stop.exit])]
        emulated_stops.remove(connection, trade.account_id, removable)
