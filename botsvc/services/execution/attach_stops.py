"""Sets a position's stop-loss and take-profit on the exchange. Any that it does not take stay emulated."""

from contextlib import suppress

from sqlalchemy import Connection

from botsvc.domain.amounts import exact
from botsvc.domain.errors import Refusal
from botsvc.domain.events import StopsAttached
from botsvc.domain.intents import ExitType
from botsvc.domain.jobs import AttachStops, Job
from botsvc.domain.positions import Bracket, Position, PositionRef
from botsvc.exchanges.errors import ExchangeError
from botsvc.services.base.connections import AccountConnection
from botsvc.services.base.context import ServiceContext
from botsvc.services.execution.retries import JobRetries
from botsvc.services.risk import trading_state
from botsvc.services.tracking.position_tracker import PositionTracker
from botsvc.storage.repositories import emulated_stops, jobs, outbox, spot_holdings

# A position can appear a moment after its entry has filled.
_MAX_POSITION_READS = 4


class AttachStopsExecutor:
    """Runs `AttachStops` jobs."""

    def __init__(self, context: ServiceContext, retries: JobRetries, position_tracker: PositionTracker) -> None:
        self._context = context
        self._db = context.db
        self._retries = retries
        self._position_tracker = position_tracker

    async def attach(self, account_conn: AccountConnection, job: Job, payload: AttachStops) -> None:
        """Move a position's stops to the exchange where it can hold them, and notify the user where each now is.

        The stops have been emulated since the job was queued.
        """
        accepted: Bracket = {}
        failure, trail, holds_stops = None, payload.trail, account_conn.venue.traits.holds_stops
        try:
            await self._db.read(trading_state.check_account, account_conn.account_id, False)
            position = await self._await_position(account_conn, job, payload.position)
        except (ExchangeError, Refusal) as error:
            failure = str(error) if holds_stops else None
        else:
            if position is None:
                await self._db.write(_remove_emulated, account_conn, payload.position, payload.bracket, True)
                raise Refusal(f"{account_conn.label.exchange_title} shows no such position: it is no longer open.")
            trail = None if position.trailing else trail
            if holds_stops:
                accepted, failure = await self._set_on_exchange(
                    account_conn, position, _exchange_bracket(payload, position)
                )

        def write(connection: Connection) -> None:
            # A trailing stop stays emulated, with the exchange's fixed stop as a backstop.
            _remove_emulated(connection, account_conn, payload.position, accepted, with_trailing=trail is None)
            trailed = {ExitType.STOP_LOSS} if trail and not failure else set()
            emulated = {
                exit_: price for exit_, price in payload.bracket.items() if exit_ not in accepted.keys() | trailed
            }
            if jobs.finish(connection, job.id, jobs.JobOutcome.DONE):
                event = StopsAttached(account_conn.label, payload.position, accepted, emulated, failure, trail)
                outbox.add(connection, account_conn.user_id, event, self._context.clock())

        await self._db.write(write)

    async def _await_position(self, account_conn: AccountConnection, job: Job, ref: PositionRef) -> Position | None:
        if not account_conn.is_leveraged:
            holding = await self._db.read(spot_holdings.get, account_conn.account_id, ref)
            return holding.as_position(holding.gross) if holding else None
        for attempt in range(1, _MAX_POSITION_READS + 1):
            if position := (await self._position_tracker.read(account_conn)).find(ref):
                return position
            if attempt < _MAX_POSITION_READS:
                await self._retries.wait_before_retry(job, attempt)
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


def _remove_emulated(
    connection: Connection, account_conn: AccountConnection, position: PositionRef, exits: Bracket, with_trailing: bool
) -> None:
    """Remove the emulated stops for these exits.

    A fixed stop that has since been moved is kept. A trailing stop is removed only if `with_trailing` is set.
    """
    stops = [
        stop
        for stop in emulated_stops.of_accounts(connection, [account_conn.account_id])
        if stop.position == position and stop.exit in exits
    ]
    removable = [stop for stop in stops if (with_trailing if stop.trail else stop.price == exits[stop.exit])]
    emulated_stops.remove(connection, account_conn.account_id, removable)
