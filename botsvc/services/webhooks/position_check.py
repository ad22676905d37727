"""Decides what a signal should close and open on one account, from its hook's trades.

A signal that closes is decided without reading the exchange, so that an outage cannot lose it.
"""

import asyncio
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal

from botsvc.domain.amounts import ZERO
from botsvc.domain.errors import Refusal
from botsvc.domain.exit_goals import ExitReason
from botsvc.domain.intents import ExitLevel, ExitType, SizeUnit
from botsvc.domain.jobs import AttachStops, ExecuteSignal
from botsvc.domain.market_rules import bracket_prices
from botsvc.domain.markets import Market, NotListed, Pair, Side
from botsvc.domain.orders import LIVE, Order, OrderOrigin, OrderStatus
from botsvc.domain.positions import AccountPositions, Position
from botsvc.domain.signal_decision import CurrentPosition, Decision, decide
from botsvc.domain.signals import Action, Signal
from botsvc.domain.trades import Trade, hook_of, hook_tag, total_quantity
from botsvc.exchanges.errors import ExchangeError
from botsvc.services.base.connections import AccountConnection
from botsvc.services.base.context import ServiceContext
from botsvc.services.execution.planner import OrderPlanner
from botsvc.services.market_data.lookup import find_market, optional_quote
from botsvc.services.reconciliation.orders import OrderReconciler
from botsvc.services.risk import trading_state
from botsvc.services.tracking.position_tracker import PositionTracker
from botsvc.storage.repositories import emulated_stops, trades

_MAX_POSITION_READS = 4
# Stands in for a market's steps while its rules cannot be read. The exit controller rounds to the real ones.
_FINEST_STEP = Decimal("1e-8")


@dataclass(frozen=True)
class PositionCheck:
    """The decision on a signal, and the trades and orders that it rests on."""

    market: Market
    decision: Decision
    # False for a spot order that does not depend on what the hook holds.
    read_holdings: bool = False
    # The hook's trades in the market.
    trades: Mapping[Side, Trade] = field(default_factory=dict)
    # What the decision closes a part or all of: the hook's trades, or the positions that it would take over.
    positions: Mapping[Side, Position] = field(default_factory=dict)
    # The hook's own orders in the market that are open, or may be.
    resting: Sequence[Order] = ()
    # The positions of other owners that the signal would reduce, and the hook among those owners, if there is one.
    foreign: Sequence[Position] = ()
    other_hook: str | None = None
    # Why the position cannot be trusted enough to add to it.
    lag_reason: str | None = None
    new_stops: AttachStops | None = None
    # The trade whose unfinished exit this signal replaces.
    replaces_exit_of: Trade | None = None
    # The whole read of a leveraged account, which saves the planner a request.
    exposure: AccountPositions | None = None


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
        """Wait for the pending orders in the signal's market, and decide what to trade."""
        signal, market = payload.signal, await self._market(account_conn, payload)
        is_plain_order = signal.action in (Action.BUY, Action.LONG) or _sells_any(payload)
        if not account_conn.is_leveraged and signal.size and is_plain_order:
            return PositionCheck(market, Decision(opens=(signal.action.side, signal.size)))
        await self._reconciler.wait_for_pending_orders(account_conn, market.pair)
        check = await self._decide(account_conn, payload, market, None)
        if account_conn.is_leveraged and not check.decision.closes and not _is_leaving(check):
            await self._db.read(trading_state.check_account, account_conn.account_id, False)
            self._planner.prefetch_quote(account_conn, market.pair, signal)
            exposure, lag_reason = await self._read_positions(account_conn, market.pair)
            check = replace(await self._decide(account_conn, payload, market, exposure), lag_reason=lag_reason)
        return await self._with_new_stops(account_conn, payload, check)

    async def own_trades(self, account_conn: AccountConnection, payload: ExecuteSignal) -> list[Trade]:
        """Return the hook's open trades in the signal's market."""
        return [
            trade
            for trade in await self._db.read(trades.open_on, account_conn.account_id, account_conn.kind)
            if payload.signal.market.names(trade.pair) and trade.owner == hook_tag(payload.hook_name) and trade.tag
        ]

    async def _market(self, account_conn: AccountConnection, payload: ExecuteSignal) -> Market:
        """Return the signal's market. If its rules cannot be read, the hook's trade there can still be closed."""
        try:
            market = await find_market(account_conn.venue, payload.signal.market)
            return await account_conn.leveraged_venue.rules(market.pair) if account_conn.is_leveraged else market
        except (ExchangeError, NotListed):
            for trade in await self.own_trades(account_conn, payload):
                return Market(trade.pair, _FINEST_STEP, _FINEST_STEP)
            raise

    async def _decide(
        self, account_conn: AccountConnection, payload: ExecuteSignal, market: Market, exposure: AccountPositions | None
    ) -> PositionCheck:
        """Decide on the hook's own trades. With an `exposure`, also see whether that would touch other owners'."""
        signal, pair = payload.signal, market.pair
        own = {trade.side: trade for trade in await self.own_trades(account_conn, payload)}
        live = [order for order in await self._reconciler.tracked_orders(account_conn, LIVE) if order.pair == pair]
        orders = [order for order in live if _is_own(order, payload) and not order.is_exit_attempt]
        replaced = next((trade for trade in own.values() if replaces_exit(payload, trade, live)), None)
        current = CurrentPosition(
            sizes={side: trade.quantity if trade is replaced else trade.kept for side, trade in own.items()},
            lost_to_fees=sum((trade.coin_fees for trade in own.values() if trade.kept), ZERO),
            in_flight=sum((order.side.sign * order.remaining for order in orders), ZERO),
            exit_in_flight=any(not order.is_entry for order in orders),
        )
        in_market = {each.ref.side: each for each in exposure.positions if each.ref.pair == pair} if exposure else {}
        price = await _sizing_price(account_conn, pair, signal, own or in_market)
        decision = decide(signal, payload.rules.ways, current, market, price)
        positions = {side: replace(trade.as_position(), quantity=current.of(side)) for side, trade in own.items()}
        check = PositionCheck(market, decision, True, own, positions, replaces_exit_of=replaced, exposure=exposure)
        if in_market and not decision.closes:
            whole = replace(current, sizes={side: position.quantity for side, position in in_market.items()})
            check = await self._with_others(account_conn, payload, check, in_market, whole, price)
        decision = _with_remarks(check, live)
        spared = decision.spared_side
        resting = [order for order in orders if not (order.position and order.position.side is spared)]
        return replace(check, decision=decision, resting=resting)

    async def _with_others(
        self,
        account_conn: AccountConnection,
        payload: ExecuteSignal,
        check: PositionCheck,
        in_market: Mapping[Side, Position],
        whole: CurrentPosition,
        price: Decimal | None,
    ) -> PositionCheck:
        """Return the check as a takeover, if the signal seems meant for a position that the hook does not own.

        That is so when the hook has no trade in the market, and the signal would reduce the position or is a target
        for it. An entry beside other owners needs no takeover.
        """
        signal, opens = payload.signal, check.decision.opens
        if check.trades or payload.after_close:
            against = in_market.get(opens[0].opposite) if opens and account_conn.nets_positions else None
            if against and against.ref.side not in check.trades:
                raise Refusal(f"It would reduce the {against.ref}, which this hook does not own. See /positions.")
            return check
        others = await self._db.read(trades.open_on, account_conn.account_id, account_conn.kind)
        other_hook = next(
            (hook_of(each.owner) for each in others if each.pair == check.market.pair and hook_of(each.owner)), None
        )
        decision = decide(signal, payload.rules.ways, whole, check.market, price)
        sides = set(decision.closes)
        if signal.position and opens and opens[0] in in_market:
            # A strategy that was flat, or that joins another hook, opens a trade of its own.
            is_own_entry = signal.prev_position == 0 or other_hook is not None
            sides = sides - {opens[0]} if is_own_entry else sides | {opens[0]}
        if not sides:
            return check
        foreign = [position for side, position in in_market.items() if side in sides]
        return replace(check, decision=decision, positions=in_market, foreign=foreign, other_hook=other_hook)

    async def _with_new_stops(
        self, account_conn: AccountConnection, payload: ExecuteSignal, check: PositionCheck
    ) -> PositionCheck:
        """Add the stops to set on a trade that a target keeps.

        This is only for a target that opens nothing, and so has no entry order to carry its stops.
        """
        signal, decision = payload.signal, check.decision
        trade = check.trades.get(Side.BUY if signal.position > 0 else Side.SELL) if signal.position else None
        if decision.opens or trade is None or not trade.kept or not (signal.levels or signal.trail):
            return check
        try:
            if payload.no_entry:
                raise Refusal(payload.no_entry)
            new_stops = await self._new_stops(account_conn, signal, trade, check.market)
        except Refusal as refusal:
            remark = f"{decision.remark or ''} Its stops are not changed. {refusal}".strip()
            return replace(check, decision=replace(decision, remark=remark))
        return replace(check, decision=replace(decision, remark=None), new_stops=new_stops) if new_stops else check

    async def _new_stops(
        self, account_conn: AccountConnection, signal: Signal, trade: Trade, market: Market
    ) -> AttachStops | None:
        """Return the signal's stops that differ from the trade's own, or raise a Refusal if they cannot be set."""
        stops = await self._db.read(emulated_stops.of_trade, trade)
        # Setting a trailing stop again would undo the distance that it has already moved.
        trail = None if any(each.trail for each in stops) else signal.trail
        keeps_trail = signal.trail and not trail
        levels = {
            exit_: level for exit_, level in signal.levels.items() if not (keeps_trail and exit_ is ExitType.STOP_LOSS)
        }
        quote = await optional_quote(account_conn.venue, trade.pair)
        price = (quote and quote.against(trade.side.opposite)) or trade.entry
        bracket = bracket_prices(levels, trade.side, trade.entry, price, market)
        if trail:
            bracket = (
                bracket_prices({ExitType.STOP_LOSS: ExitLevel(trail, True)}, trade.side, price, price, market) | bracket
            )
        snapshot = self._position_tracker.latest(account_conn.account_id, account_conn.kind)
        position = snapshot.exposure.find(trade.ref) if snapshot else None
        existing = (position.bracket if position else {}) | {each.exit: each.price for each in stops}
        changed = {exit_: level for exit_, level in bracket.items() if trail or existing.get(exit_) != level}
        return AttachStops(trade.ref, changed, trail) if changed else None

    async def _read_positions(self, account_conn: AccountConnection, pair: Pair) -> tuple[AccountPositions, str | None]:
        """Read the account's positions, and its fills too while the market shows less than its trades.

        Also return why nothing may be added, if it still does: a trade may have been stopped out or liquidated.
        """
        for attempt in range(1, _MAX_POSITION_READS + 1):
            exposure = await self._position_tracker.read(account_conn)
            if not await self._is_short(account_conn, pair, exposure):
                return exposure, None
            await self._reconciler.resolve_unknown_orders(account_conn)
            if not await self._is_short(account_conn, pair, exposure):
                return exposure, None
            if attempt < _MAX_POSITION_READS:
                await asyncio.sleep(self._context.timings.backoff(attempt))
        title = account_conn.label.exchange_title
        return exposure, f"{title} does not yet show the last fill in its position, so I did not add to it."

    async def _is_short(self, account_conn: AccountConnection, pair: Pair, exposure: AccountPositions) -> bool:
        open_trades = await self._db.read(trades.open_on, account_conn.account_id, account_conn.kind)
        return any(
            sum(each.quantity for each in exposure.positions if (each.ref.pair, each.ref.side) == (pair, side))
            < total_quantity(each for each in open_trades if (each.pair, each.side) == (pair, side))
            for side in Side
        )


def _sells_any(payload: ExecuteSignal) -> bool:
    return payload.rules.sells_any and payload.signal.action is Action.SELL


def _is_own(order: Order, payload: ExecuteSignal) -> bool:
    return (order.hook_name or "").lower() == payload.hook_name.lower()


def _is_leaving(check: PositionCheck) -> bool:
    """Return whether the signal opens nothing, and all that the hook holds is already being closed."""
    return bool(check.trades) and not check.decision.opens and not any(each.kept for each in check.trades.values())


def replaces_exit(payload: ExecuteSignal, trade: Trade, live: Sequence[Order]) -> bool:
    """Return whether a target wants to keep what the hook's earlier alert has not managed to close yet."""
    goal, target = trade.goal, trade.side.sign * (payload.signal.position or 0)
    if goal is None or goal.whole_position or payload.no_entry or any(order.is_exit_attempt for order in live):
        return False
    is_from_alert = (goal.reason, goal.source.origin, goal.limit) == (ExitReason.CLOSE, OrderOrigin.ALERT, None)
    return is_from_alert and target > goal.down_to and not payload.signal.shrinks


async def _sizing_price(account_conn: AccountConnection, pair: Pair, signal: Signal, held: object) -> Decimal | None:
    """Return the price that turns a size given by value into coins. A quote is fetched only if a close may need it."""
    if signal.limit:
        return signal.limit.amount
    is_by_value = signal.size and not signal.size.measure.is_share and signal.size.measure is not SizeUnit.COINS
    return (await account_conn.venue.quote(pair)).against(signal.action.side) if held and is_by_value else None


def _with_remarks(check: PositionCheck, live: Sequence[Order]) -> Decision:
    """Return the decision with its remark, if it has one, corrected for an exit or an order that is under way."""
    decision = check.decision
    if decision.remark and _is_leaving(check):
        return replace(decision, remark="It is already being closed.")
    unknown = next((order for order in live if order.state is OrderStatus.UNKNOWN), None)
    if decision.remark and unknown:
        return replace(
            decision, remark=f"{decision.remark} Order #{unknown.id} there is unknown, and may have changed that."
        )
    return decision
