"""How an account stands in one market, as far as a signal needs to know, once what is under way has settled."""

import asyncio
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from decimal import Decimal

from sqlalchemy import Connection

from botsvc.domain.amounts import ZERO
from botsvc.domain.errors import Refusal
from botsvc.domain.intents import Exit, Level, Measure
from botsvc.domain.market_rules import bracket_prices
from botsvc.domain.markets import Market, Pair, Side
from botsvc.domain.orders import LIVE, Order, Role, State
from botsvc.domain.positions import Exposure, Position, PositionRef
from botsvc.domain.signals import Action
from botsvc.domain.stakes import hook_tag
from botsvc.domain.steering import Held, Moves, decide
from botsvc.domain.work import Protecting, Signalled
from botsvc.services.core import Core
from botsvc.services.links import Link, balance_of
from botsvc.services.lookup import find_market, optional_quote
from botsvc.services.planning import Planner
from botsvc.services.reconcile import Reconciler
from botsvc.services.sightings import Sightings
from botsvc.storage import held_stops, orders, positions, stakes

_LOOKS_FOR_A_FILL = 4


@dataclass(frozen=True)
class Survey:
    market: Market
    moves: Moves
    read_holdings: bool = False
    positions: Mapping[Side, Position] = field(default_factory=dict)
    # The hook's own orders in the market that are open, or may be.
    resting: Sequence[Order] = ()
    # The positions that the moves touch and the hook did not open; and the other hook that did, if one did.
    foreign: Sequence[Position] = ()
    other_hook: str | None = None
    # Why the position cannot be trusted enough to add to it.
    doubt: str | None = None
    protects: Protecting | None = None
    # All that the read of a leveraged account showed.
    exposure: Exposure | None = None


class Surveyor:
    def __init__(self, core: Core, sightings: Sightings, reconciler: Reconciler, planner: Planner) -> None:
        self._planner = planner
        self._core = core
        self._db = core.db
        self._sightings = sightings
        self._reconciler = reconciler

    async def look(self, link: Link, work: Signalled) -> Survey:
        signal = work.signal
        market = await find_market(link.venue, signal.market)
        pair = market.pair
        if link.is_leveraged:
            market = await link.lender.rules(pair)
        elif signal.size and (signal.action in (Action.BUY, Action.LONG) or _sells_any(work)):
            return Survey(market, Moves(opens=(signal.action.side, signal.size)))

        await self._reconciler.settle(link, pair)
        live = [order for order in await self._reconciler.watched(link, LIVE) if order.pair == pair]
        own = [order for order in live if (order.hook_name or "").lower() == work.hook_name.lower()]
        counted = [order for order in live if order in own or (link.is_leveraged and order.is_due)]
        fees, doubt, exposure = ZERO, None, None
        if link.is_leveraged:
            self._planner.fetch_ahead(link, pair, signal)
            exposure, doubt = await self._exposure(link, pair)
            held = {each.ref.side: each for each in exposure.positions if each.ref.pair == pair}
        else:
            held, fees = await self._stake(link, pair, work.hook_name)

        closes_by_value = (
            held and signal.size and not signal.size.measure.is_share and signal.size.measure is not Measure.COINS
        )
        price = signal.limit.amount if signal.limit else None
        if closes_by_value and price is None:
            price = (await link.venue.quote(pair)).against(signal.action.side)
        standing = Held(
            sizes={side: position.quantity for side, position in held.items()},
            lost_to_fees=fees,
            in_flight=sum((order.side.sign * order.remaining for order in counted), ZERO),
            exit_in_flight=any(not order.is_entry for order in counted),
        )
        moves = decide(signal, work.rules.ways, standing, market, price)
        if moves.remark and (unknown := [order for order in live if order.state is State.UNKNOWN]):
            moves = replace(
                moves, remark=f"{moves.remark} Order #{unknown[0].id} there is unknown, and may have changed that."
            )
        own = [order for order in own if not (order.position and order.position.side is moves.spares)]
        protects = None
        if (
            not moves.opens
            and (kept := held.get(Side.BUY if (signal.position or 0) > 0 else Side.SELL))
            and signal.position
        ):
            protects, remark = await self._new_stops(link, work, kept, market)
            moves = replace(moves, remark=None if protects else " ".join(filter(None, [moves.remark, remark])) or None)
        sides = {*moves.closes, *(moves.opens or ())[:1], protects and protects.position.side}
        touched = [position for side, position in held.items() if side in sides]
        foreign, other_hook = (
            await self._db.read(_foreign, link, touched, work.hook_name) if link.is_leveraged else ([], None)
        )
        return Survey(market, moves, True, held, own, foreign, other_hook, doubt, protects, exposure)

    async def _new_stops(
        self, link: Link, work: Signalled, position: Position, market: Market
    ) -> tuple[Protecting | None, str | None]:
        """For a target that adds nothing, and so has no entry to carry them. Also returns why they are not set."""
        signal, ref = work.signal, position.ref
        if not (signal.levels or signal.trail):
            return None, None
        stops = [each for each in await self._db.read(held_stops.on, [link.account_id]) if each.position == ref]
        # Setting a trailing stop again would give back what it has gained.
        trails = signal.trail and any(each.trail for each in stops)
        levels = {exit_: level for exit_, level in signal.levels.items() if not (trails and exit_ is Exit.STOP_LOSS)}
        quote = await optional_quote(link.venue, ref.pair)
        now = (quote and quote.against(ref.side.opposite)) or position.entry
        try:
            if work.no_entry:
                raise Refusal(work.no_entry)
            bracket = bracket_prices(levels, ref.side, position.entry, now, market)
            if signal.trail and not trails:
                bracket = (
                    bracket_prices({Exit.STOP_LOSS: Level(signal.trail, True)}, ref.side, now, now, market) | bracket
                )
        except Refusal as refusal:
            return None, f"Its stops are not changed. {refusal}"
        standing = position.bracket | {each.exit: each.price for each in stops}
        trail = None if trails else signal.trail
        changed = {exit_: price for exit_, price in bracket.items() if trail or standing.get(exit_) != price}
        return (Protecting(ref, changed, trail) if changed else None), None

    async def _exposure(self, link: Link, pair: Pair) -> tuple[Exposure, str | None]:
        """A position can lag its fill, and a target that believed it would trade the difference twice."""
        pace = self._core.pace
        recent = self._core.clock() - timedelta(seconds=pace.explain_seconds)
        last = await self._db.read(orders.last_filled, link.account_id, pair, recent)
        for looks in range(1, _LOOKS_FOR_A_FILL + 1):
            exposure = await self._sightings.read(link)
            if last is None or last.aim is None or last.position is None:
                return exposure, None
            shown = exposure.find(last.position)
            if (shown.quantity if shown else ZERO) != last.aim.before:
                return exposure, None
            if looks < _LOOKS_FOR_A_FILL:
                await asyncio.sleep(pace.backoff(looks))
        return (
            exposure,
            f"{link.label.exchange_title} does not yet show the last fill in its position, so I did not add to it.",
        )

    async def _stake(self, link: Link, pair: Pair, hook_name: str) -> tuple[dict[Side, Position], Decimal]:
        stake = await self._db.read(stakes.get, link.account_id, PositionRef(pair, Side.BUY, hook_tag(hook_name)))
        if stake is None:
            return {}, ZERO
        coins = (await balance_of(link, pair.base)).total
        if net := stake.net(coins):
            return {Side.BUY: stake.as_position(net)}, stake.fees(coins)
        await self._db.write(stakes.remove, link.account_id, stake.ref)
        return {}, ZERO


def _sells_any(work: Signalled) -> bool:
    return work.rules.sells_any and work.signal.action is Action.SELL


def _foreign(
    connection: Connection, link: Link, touched: Sequence[Position], hook_name: str
) -> tuple[list[Position], str | None]:
    foreign, other_hook = [], None
    for position in touched:
        filled = orders.latest_filled(connection, link.account_id, position.ref.pair, position.ref.side, None)
        opener = next((order.hook_name for order in filled if order.role is Role.TRADE), None)
        if hook_name.lower() not in [(opener or "").lower(), *positions.handed_to(connection, position.id)]:
            foreign.append(position)
            other_hook = other_hook or opener
    return foreign, other_hook
