"""Reads an account's position in a signal's market, and decides what the signal should close and open."""

import asyncio
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from decimal import Decimal

from sqlalchemy import Connection

from botsvc.domain.amounts import ZERO
from botsvc.domain.errors import Refusal
from botsvc.domain.intents import ExitLevel, ExitType, SizeUnit
from botsvc.domain.jobs import AttachStops, ExecuteSignal
from botsvc.domain.market_rules import bracket_prices
from botsvc.domain.markets import Market, Pair, Side
from botsvc.domain.orders import LIVE, Order, OrderPurpose, OrderStatus
from botsvc.domain.positions import AccountPositions, Position, PositionRef
from botsvc.domain.signal_decision import CurrentPosition, Decision, decide
from botsvc.domain.signals import Action, Signal
from botsvc.domain.spot_holdings import hook_tag
from botsvc.services.base.connections import AccountConnection, balance_of
from botsvc.services.base.context import ServiceContext
from botsvc.services.execution.planner import OrderPlanner
from botsvc.services.market_data.lookup import find_market, optional_quote
from botsvc.services.reconciliation.orders import OrderReconciler
from botsvc.services.tracking.position_tracker import PositionTracker
from botsvc.storage.repositories import emulated_stops, orders, positions, spot_holdings

_MAX_POSITION_READS = 4


@dataclass(frozen=True)
class PositionCheck:
    """The decision on a signal, and the positions and orders that it rests on."""

    market: Market
    decision: Decision
    # False for a spot order that was decided without reading the account.
    read_holdings: bool = False
    positions: Mapping[Side, Position] = field(default_factory=dict)
    # The hook's own orders in the market that are open, or may be.
    resting: Sequence[Order] = ()
    # The affected positions that the hook did not open, and the other hook that did, if there is one.
    foreign: Sequence[Position] = ()
    other_hook: str | None = None
    # Why the position cannot be trusted enough to add to it.
    lag_reason: str | None = None
    new_stops: AttachStops | None = None
    # The whole read of a leveraged account, which saves the planner a request.
    exposure: AccountPositions | None = None


@dataclass(frozen=True)
class _OpenOrders:
    """An account's orders in one market that are open, or may be."""

    live: list[Order]
    # Those that the hook placed.
    own: list[Order]
    # Those that count toward the position: the hook's own and, with leverage, any that may fill at any moment.
    in_flight: list[Order]


@dataclass(frozen=True)
class _Holdings:
    """What is held in one market: the account's positions or, on spot, the hook's coins as a long."""

    positions: dict[Side, Position]
    # Spot only: the coins that went on fees.
    fees: Decimal = ZERO
    # Leveraged only: the whole read, and an explanation if it does not yet show the last fill.
    exposure: AccountPositions | None = None
    lag_reason: str | None = None


class PositionChecker:
    """Works out what a signal means for one account. It places no orders."""

    def __init__(
        self,
        context: ServiceContext,
        position_tracker: PositionTracker,
        reconciler: OrderReconciler,
        planner: OrderPlanner,
    ) -> None:
        self._planner = planner
        self._context = context
        self._db = context.db
        self._position_tracker = position_tracker
        self._reconciler = reconciler

    async def check(self, account_conn: AccountConnection, payload: ExecuteSignal) -> PositionCheck:
        """Wait for pending orders in the signal's market, read the position there, and decide what to trade."""
        signal, hook_name = payload.signal, payload.hook_name
        market = await find_market(account_conn.venue, signal.market)
        pair = market.pair
        if account_conn.is_leveraged:
            market = await account_conn.leveraged_venue.rules(pair)
        elif signal.size and (signal.action in (Action.BUY, Action.LONG) or _sells_any(payload)):
            # This spot order does not depend on what the hook holds, so nothing needs reading.
            return PositionCheck(market, Decision(opens=(signal.action.side, signal.size)))

        open_orders = await self._open_orders(account_conn, pair, hook_name)
        holdings = await self._read_holdings(account_conn, pair, payload)
        price = await _sizing_price(account_conn, pair, signal, holdings)
        decision = decide(signal, payload.rules.ways, _current_position(holdings, open_orders), market, price)
        decision = _mention_unknown_order(decision, open_orders.live)
        decision, new_stops = await self._update_stops(account_conn, payload, market, holdings, decision)
        affected = _affected_positions(holdings, decision, new_stops)
        foreign, other_hook = (
            await self._db.read(_foreign_positions, account_conn, affected, hook_name)
            if account_conn.is_leveraged
            else ([], None)
        )
        return PositionCheck(
            market=market,
            decision=decision,
            read_holdings=True,
            positions=holdings.positions,
            resting=[
                order
                for order in open_orders.own
                if not (order.position and order.position.side is decision.spared_side)
            ],
            foreign=foreign,
            other_hook=other_hook,
            lag_reason=holdings.lag_reason,
            new_stops=new_stops,
            exposure=holdings.exposure,
        )

    async def _open_orders(self, account_conn: AccountConnection, pair: Pair, hook_name: str) -> _OpenOrders:
        await self._reconciler.wait_for_pending_orders(account_conn, pair)
        live = [order for order in await self._reconciler.tracked_orders(account_conn, LIVE) if order.pair == pair]
        own = [order for order in live if (order.hook_name or "").lower() == hook_name.lower()]
        in_flight = [order for order in live if order in own or (account_conn.is_leveraged and order.is_due)]
        return _OpenOrders(live=live, own=own, in_flight=in_flight)

    async def _read_holdings(self, account_conn: AccountConnection, pair: Pair, payload: ExecuteSignal) -> _Holdings:
        if not account_conn.is_leveraged:
            return await self._read_spot_holding(account_conn, pair, payload.hook_name)
        self._planner.prefetch_quote(account_conn, pair, payload.signal)
        exposure, lag_reason = await self._read_positions(account_conn, pair)
        by_side = {each.ref.side: each for each in exposure.positions if each.ref.pair == pair}
        return _Holdings(by_side, exposure=exposure, lag_reason=lag_reason)

    async def _update_stops(
        self,
        account_conn: AccountConnection,
        payload: ExecuteSignal,
        market: Market,
        holdings: _Holdings,
        decision: Decision,
    ) -> tuple[Decision, AttachStops | None]:
        """Return the decision with its remark updated, and the stops to set on a position that a target keeps.

        This is only for a target that opens nothing, and so has no entry order to carry its stops.
        """
        target = payload.signal.position
        if decision.opens or not target:
            return decision, None
        position = holdings.positions.get(Side.BUY if target > 0 else Side.SELL)
        if position is None:
            return decision, None
        new_stops, why_not = await self._new_stops(account_conn, payload, position, market)
        remark = None if new_stops else " ".join(filter(None, [decision.remark, why_not])) or None
        return replace(decision, remark=remark), new_stops

    async def _new_stops(
        self, account_conn: AccountConnection, payload: ExecuteSignal, position: Position, market: Market
    ) -> tuple[AttachStops | None, str | None]:
        """Return the signal's stops that differ from the position's own, or else why they cannot be set."""
        signal, ref = payload.signal, position.ref
        if not (signal.levels or signal.trail):
            return None, None
        stops = [
            each
            for each in await self._db.read(emulated_stops.of_accounts, [account_conn.account_id])
            if each.position == ref
        ]
        # Setting a trailing stop again would undo the distance that it has already moved.
        keeps_trail = signal.trail and any(each.trail for each in stops)
        levels = {
            exit_: level for exit_, level in signal.levels.items() if not (keeps_trail and exit_ is ExitType.STOP_LOSS)
        }
        quote = await optional_quote(account_conn.venue, ref.pair)
        current_price = (quote and quote.against(ref.side.opposite)) or position.entry
        try:
            if payload.no_entry:
                raise Refusal(payload.no_entry)
            bracket = bracket_prices(levels, ref.side, position.entry, current_price, market)
            if signal.trail and not keeps_trail:
                bracket = (
                    bracket_prices(
                        {ExitType.STOP_LOSS: ExitLevel(signal.trail, True)},
                        ref.side,
                        current_price,
                        current_price,
                        market,
                    )
                    | bracket
                )
        except Refusal as refusal:
            return None, f"Its stops are not changed. {refusal}"
        existing = position.bracket | {each.exit: each.price for each in stops}
        trail = None if keeps_trail else signal.trail
        changed = {exit_: price for exit_, price in bracket.items() if trail or existing.get(exit_) != price}
        return (AttachStops(ref, changed, trail) if changed else None), None

    async def _read_positions(self, account_conn: AccountConnection, pair: Pair) -> tuple[AccountPositions, str | None]:
        """Read the account's positions, retrying while they do not show the market's last fill.

        Also return why nothing may be added, if they never show it. An exchange's position can lag behind a fill, and a
        target that trusted it would trade the difference twice.
        """
        timings = self._context.timings
        since = self._context.clock() - timedelta(seconds=timings.explain_seconds)
        last_fill = await self._db.read(orders.last_filled, account_conn.account_id, pair, since)
        for attempt in range(1, _MAX_POSITION_READS + 1):
            exposure = await self._position_tracker.read(account_conn)
            if last_fill is None or last_fill.aim is None or last_fill.position is None:
                return exposure, None
            position = exposure.find(last_fill.position)
            if (position.quantity if position else ZERO) != last_fill.aim.before:
                return exposure, None
            if attempt < _MAX_POSITION_READS:
                await asyncio.sleep(timings.backoff(attempt))
        return (
            exposure,
            f"{account_conn.label.exchange_title} does not yet show the last fill in its position, "
            "so I did not add to it.",
        )

    async def _read_spot_holding(self, account_conn: AccountConnection, pair: Pair, hook_name: str) -> _Holdings:
        """Return the hook's coins, net of fees. A holding with no coins left is removed."""
        holding = await self._db.read(
            spot_holdings.get, account_conn.account_id, PositionRef(pair, Side.BUY, hook_tag(hook_name))
        )
        if holding is None:
            return _Holdings({})
        coins = (await balance_of(account_conn, pair.base)).total
        if net := holding.net(coins):
            return _Holdings({Side.BUY: holding.as_position(net)}, fees=holding.fees(coins))
        await self._db.write(spot_holdings.remove, account_conn.account_id, holding.ref)
        return _Holdings({})


def _sells_any(payload: ExecuteSignal) -> bool:
    return payload.rules.sells_any and payload.signal.action is Action.SELL


async def _sizing_price(
    account_conn: AccountConnection, pair: Pair, signal: Signal, holdings: _Holdings
) -> Decimal | None:
    """Return the price that turns a size given by value into coins. A quote is fetched only if a close may need it."""
    if signal.limit:
        return signal.limit.amount
    is_by_value = signal.size and not signal.size.measure.is_share and signal.size.measure is not SizeUnit.COINS
    if holdings.positions and is_by_value:
        return (await account_conn.venue.quote(pair)).against(signal.action.side)
    return None


def _current_position(holdings: _Holdings, open_orders: _OpenOrders) -> CurrentPosition:
    return CurrentPosition(
        sizes={side: position.quantity for side, position in holdings.positions.items()},
        lost_to_fees=holdings.fees,
        in_flight=sum((order.side.sign * order.remaining for order in open_orders.in_flight), ZERO),
        exit_in_flight=any(not order.is_entry for order in open_orders.in_flight),
    )


def _mention_unknown_order(decision: Decision, live: Sequence[Order]) -> Decision:
    """Add to the decision's remark, if it has one, that an order of unknown outcome may have made it untrue."""
    unknown = [order for order in live if order.state is OrderStatus.UNKNOWN]
    if not (decision.remark and unknown):
        return decision
    return replace(
        decision, remark=f"{decision.remark} Order #{unknown[0].id} there is unknown, and may have changed that."
    )


def _affected_positions(holdings: _Holdings, decision: Decision, new_stops: AttachStops | None) -> list[Position]:
    """Return the open positions that the signal would close, add to, or set stops on."""
    affected_sides = set(decision.closes)
    if decision.opens:
        side, _size = decision.opens
        affected_sides.add(side)
    if new_stops:
        affected_sides.add(new_stops.position.side)
    return [position for side, position in holdings.positions.items() if side in affected_sides]


def _foreign_positions(
    connection: Connection, account_conn: AccountConnection, affected: Sequence[Position], hook_name: str
) -> tuple[list[Position], str | None]:
    """Return the positions that the hook neither opened nor took over, and another hook that opened one, if any."""
    foreign, other_hook = [], None
    for position in affected:
        filled = orders.latest_filled(connection, account_conn.account_id, position.ref.pair, position.ref.side, None)
        opener = next((order.hook_name for order in filled if order.role is OrderPurpose.TRADE), None)
        if hook_name.lower() not in [(opener or "").lower(), *positions.handed_to(connection, position.id)]:
            foreign.append(position)
            other_hook = other_hook or opener
    return foreign, other_hook
