"""Handing a position's exits to the exchange. Whatever it does not take stays with the service."""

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

# A position can show a moment after its entry's fill.
_LOOKS_FOR_A_NEW_POSITION = 4


class AttachStopsExecutor:
    def __init__(self, context: ServiceContext, retries: JobRetries, position_tracker: PositionTracker) -> None:
        self._context = context
        self._db = context.db
        self._retries = retries
        self._position_tracker = position_tracker

    async def attach(self, account_conn: AccountConnection, job: Job, payload: AttachStops) -> None:
        taken: Bracket = {}
        failure, trail, holds_stops = None, payload.trail, account_conn.venue.traits.holds_stops
        try:
            await self._db.read(trading_state.check_account, account_conn.account_id, False)
            position = await self._await_position(account_conn, job, payload.position)
        except (ExchangeError, Refusal) as error:
            failure = str(error) if holds_stops else None
        else:
            if position is None:
                await self._db.write(_release, account_conn, payload.position, payload.bracket, True)
                raise Refusal(f"{account_conn.label.exchange_title} shows no such position: it is no longer open.")
            trail = None if position.trailing else trail
            if holds_stops:
                taken, failure = await self._hand_over(account_conn, position, _for_the_exchange(payload, position))

        def write(connection: Connection) -> None:
            # A trailing stop stays with the service, with the exchange's fixed one behind it.
            _release(connection, account_conn, payload.position, taken, with_trailing=trail is None)
            trailed = {ExitType.STOP_LOSS} if trail and not failure else set()
            held = {exit_: price for exit_, price in payload.bracket.items() if exit_ not in taken.keys() | trailed}
            if jobs.finish(connection, job.id, jobs.JobOutcome.DONE):
                event = StopsAttached(account_conn.label, payload.position, taken, held, failure, trail)
                outbox.add(connection, account_conn.user_id, event, self._context.clock())

        await self._db.write(write)

    async def _await_position(self, account_conn: AccountConnection, job: Job, ref: PositionRef) -> Position | None:
        if not account_conn.is_leveraged:
            holding = await self._db.read(spot_holdings.get, account_conn.account_id, ref)
            return holding.as_position(holding.gross) if holding else None
        for looks in range(1, _LOOKS_FOR_A_NEW_POSITION + 1):
            if position := (await self._position_tracker.read(account_conn)).find(ref):
                return position
            if looks < _LOOKS_FOR_A_NEW_POSITION:
                await self._retries.wait_before_retry(job, looks)
        return None

    async def _hand_over(
        self, account_conn: AccountConnection, position: Position, bracket: Bracket
    ) -> tuple[Bracket, str | None]:
        """Returns the exits that the exchange took, and why it did not take the others."""
        taken, failures = {}, []
        for exit_, price in bracket.items():
            try:
                if position.bracket.get(exit_) != price:
                    await account_conn.leveraged_session.set_exit(position, exit_, price)
                taken[exit_] = price
            except ExchangeError as error:
                failures.append(str(error))
        after = None
        with suppress(ExchangeError):
            after = (await self._position_tracker.read(account_conn)).find(position.ref)
        for exit_ in position.bracket.keys() & bracket.keys() - taken.keys():
            fate = "may be gone" if after is None else "is still there" if exit_ in after.bracket else "is gone"
            failures.append(f"Its earlier {exit_.words}, at {exact(position.bracket[exit_])}, {fate}.")
        return taken, " ".join(dict.fromkeys(failures)) or None


def _for_the_exchange(payload: AttachStops, position: Position) -> Bracket:
    """A trailing stop that the service holds must not loosen a nearer stop on the exchange."""
    old, new = position.bracket.get(ExitType.STOP_LOSS), payload.bracket.get(ExitType.STOP_LOSS)
    loosens = payload.trail and not position.trailing and old and new and position.ref.side.sign * (old - new) > 0
    return {exit_: price for exit_, price in payload.bracket.items() if not (loosens and exit_ is ExitType.STOP_LOSS)}


def _release(
    connection: Connection, account_conn: AccountConnection, position: PositionRef, exits: Bracket, with_trailing: bool
) -> None:
    """Not one that has since been moved; and a trailing one only when the service need not hold it."""
    stops = [
        stop
        for stop in emulated_stops.of_accounts(connection, [account_conn.account_id])
        if stop.position == position and stop.exit in exits
    ]
    done = [stop for stop in stops if (with_trailing if stop.trail else stop.price == exits[stop.exit])]
    emulated_stops.remove(connection, account_conn.account_id, done)
