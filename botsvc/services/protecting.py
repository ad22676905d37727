"""Handing a position's exits to the exchange. Whatever it does not take stays with the service."""

from contextlib import suppress

from sqlalchemy import Connection

from botsvc.domain.amounts import exact
from botsvc.domain.errors import Refusal
from botsvc.domain.events import Protected
from botsvc.domain.intents import Exit
from botsvc.domain.positions import Bracket, Position, PositionRef
from botsvc.domain.work import Job, Protecting
from botsvc.exchanges.errors import ExchangeError
from botsvc.services import gate
from botsvc.services.core import Core
from botsvc.services.links import Link
from botsvc.services.retries import JobRetries
from botsvc.services.sightings import Sightings
from botsvc.storage import held_stops, jobs, outbox, stakes

# A position can show a moment after its entry's fill.
_LOOKS_FOR_A_NEW_POSITION = 4


class Protector:
    def __init__(self, core: Core, retries: JobRetries, sightings: Sightings) -> None:
        self._core = core
        self._db = core.db
        self._retries = retries
        self._sightings = sightings

    async def protect(self, link: Link, job: Job, work: Protecting) -> None:
        taken: Bracket = {}
        failure, trail, holds_stops = None, work.trail, link.venue.traits.holds_stops
        try:
            await self._db.read(gate.check_account, link.account_id, False)
            position = await self._await_position(link, job, work.position)
        except (ExchangeError, Refusal) as error:
            failure = str(error) if holds_stops else None
        else:
            if position is None:
                await self._db.write(_release, link, work.position, work.bracket, True)
                raise Refusal(f"{link.label.exchange_title} shows no such position: it is no longer open.")
            trail = None if position.trailing else trail
            if holds_stops:
                taken, failure = await self._hand_over(link, position, _for_the_exchange(work, position))

        def write(connection: Connection) -> None:
            # A trailing stop stays with the service, with the exchange's fixed one behind it.
            _release(connection, link, work.position, taken, with_trailing=trail is None)
            trailed = {Exit.STOP_LOSS} if trail and not failure else set()
            held = {exit_: price for exit_, price in work.bracket.items() if exit_ not in taken.keys() | trailed}
            if jobs.finish(connection, job.id, jobs.Outcome.DONE):
                event = Protected(link.label, work.position, taken, held, failure, trail)
                outbox.add(connection, link.user_id, event, self._core.clock())

        await self._db.write(write)

    async def _await_position(self, link: Link, job: Job, ref: PositionRef) -> Position | None:
        if not link.is_leveraged:
            stake = await self._db.read(stakes.get, link.account_id, ref)
            return stake.as_position(stake.gross) if stake else None
        for looks in range(1, _LOOKS_FOR_A_NEW_POSITION + 1):
            if position := (await self._sightings.read(link)).find(ref):
                return position
            if looks < _LOOKS_FOR_A_NEW_POSITION:
                await self._retries.rest_before_retry(job, looks)
        return None

    async def _hand_over(self, link: Link, position: Position, bracket: Bracket) -> tuple[Bracket, str | None]:
        """Returns the exits that the exchange took, and why it did not take the others."""
        taken, failures = {}, []
        for exit_, price in bracket.items():
            try:
                if position.bracket.get(exit_) != price:
                    await link.holder.set_exit(position, exit_, price)
                taken[exit_] = price
            except ExchangeError as error:
                failures.append(str(error))
        after = None
        with suppress(ExchangeError):
            after = (await self._sightings.read(link)).find(position.ref)
        for exit_ in position.bracket.keys() & bracket.keys() - taken.keys():
            fate = "may be gone" if after is None else "is still there" if exit_ in after.bracket else "is gone"
            failures.append(f"Its earlier {exit_.words}, at {exact(position.bracket[exit_])}, {fate}.")
        return taken, " ".join(dict.fromkeys(failures)) or None


def _for_the_exchange(work: Protecting, position: Position) -> Bracket:
    """A trailing stop that the service holds must not loosen a nearer stop on the exchange."""
    old, new = position.bracket.get(Exit.STOP_LOSS), work.bracket.get(Exit.STOP_LOSS)
    loosens = work.trail and not position.trailing and old and new and position.ref.side.sign * (old - new) > 0
    return {exit_: price for exit_, price in work.bracket.items() if not (loosens and exit_ is Exit.STOP_LOSS)}


def _release(connection: Connection, link: Link, position: PositionRef, exits: Bracket, with_trailing: bool) -> None:
    """Not one that has since been moved; and a trailing one only when the service need not hold it."""
    stops = [
        stop
        for stop in held_stops.on(connection, [link.account_id])
        if stop.position == position and stop.exit in exits
    ]
    done = [stop for stop in stops if (with_trailing if stop.trail else stop.price == exits[stop.exit])]
    held_stops.release(connection, link.account_id, done)
