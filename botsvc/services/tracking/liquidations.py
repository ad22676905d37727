"""Detects liquidations and positions that vanished, and notifies the user.

A liquidation is reported here and nowhere else, so that the user hears of it once.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from decimal import Decimal

from sqlalchemy import Connection

from botsvc.domain.amounts import ZERO
from botsvc.domain.events import ExitOutcome, LossCause, PositionLost
from botsvc.domain.liquidation import isolated_risk
from botsvc.domain.markets import MarketKind, Pair, Side
from botsvc.domain.orders import Order
from botsvc.domain.trades import Trade, TradeResult, result_of, share_out, total_quantity
from botsvc.services.base.connections import AccountConnection
from botsvc.services.base.context import ServiceContext
from botsvc.services.market_data.mark_prices import MarkFeeds
from botsvc.services.tracking.follow_ups import expect_position
from botsvc.services.tracking.trade_book import TradeBook
from botsvc.storage.repositories import emulated_stops, fills, orders, outbox, positions, trades
from botsvc.storage.repositories.positions import StoredPosition

# A position that vanishes this far along the way to liquidation, with no closing order, was probably liquidated.
_PROBABLE_LIQUIDATION_PERCENT = 85


class LiquidationDetector:
    """Matches the positions that are gone against the orders that closed them, and reports the losses."""

    def __init__(self, context: ServiceContext, feeds: MarkFeeds) -> None:
        self._context = context
        self._feeds = feeds

    async def detect(self, account_conn: AccountConnection, read_at: datetime) -> bool:
        """Report the account's liquidations and vanished positions. Return whether any still awaits its orders.

        Call it after the order tracker has caught up with the exchange. `read_at` is when its positions were read: one
        has vanished only if reads some seconds apart agree on that.
        """
        if account_conn.is_leveraged and any(await self._context.db.read(_trades_with_no_position, account_conn)):
            await self._context.db.write(_expect_positions, account_conn, self._context.clock())
        gone, liquidations = await self._context.db.read(_unresolved, account_conn)
        if not gone and not liquidations:
            return False
        marks = await self._feeds.of(account_conn.venue).fresh({stored.position.ref.pair for stored in gone})
        return await self._context.db.write(self._resolve, account_conn, marks, read_at)

    def _resolve(
        self, connection: Connection, account_conn: AccountConnection, marks: Mapping[Pair, Decimal], read_at: datetime
    ) -> bool:
        """Report liquidations, then resolve the other positions that are gone. Return whether any is still pending."""
        now = self._context.clock()
        cutoff = read_at - timedelta(seconds=self._context.timings.explain_seconds)
        all_stored = positions.of_account(connection, account_conn.account_id, account_conn.kind)
        gone, liquidations = _unresolved(connection, account_conn)
        is_pending = False

        for (pair, side), parts in liquidations.items():
            stored = _liquidated_position(all_stored, pair, side)
            if _is_ready_to_report(connection, account_conn, parts=parts, stored=stored, cutoff=cutoff):
                _report_liquidation(connection, account_conn, parts=parts, stored=stored, now=now)
                if stored is not None and stored in gone:
                    gone.remove(stored)
                    positions.remove(connection, stored.position.id)
            else:
                is_pending = True
                gone = [each for each in gone if each != stored]

        for stored in gone:
            if not _is_accounted_for(connection, account_conn, stored):
                # A position whose `gone_at` is in the future went before our clock was set back, so it does not wait.
                if cutoff < (stored.gone_at or now) <= now:
                    is_pending = True
                    continue
                _report_vanished(TradeBook.of(connection, self._context, account_conn), account_conn, stored, marks)
            positions.remove(connection, stored.position.id)
        return is_pending


def _unresolved(
    connection: Connection, account_conn: AccountConnection
) -> tuple[list[StoredPosition], dict[tuple[Pair, Side], list[Order]]]:
    """Return the positions that are gone, and the unreported liquidation orders by their position's pair and side."""
    liquidations: dict[tuple[Pair, Side], list[Order]] = defaultdict(list)
    for order in orders.unnotified_liquidations(connection, account_conn.account_id, account_conn.kind):
        liquidations[order.pair, order.side.opposite].append(order)
    all_stored = positions.of_account(connection, account_conn.account_id, account_conn.kind)
    return [stored for stored in all_stored if stored.gone_at], liquidations


def _trades_with_no_position(connection: Connection, account_conn: AccountConnection) -> list[Trade]:
    """Return the open trades for which no position is stored, open or gone, where a liquidation leaves no order."""
    if account_conn.kind is not MarketKind.PERPETUAL or account_conn.nets_positions:
        return []
    own = trades.open_on(connection, account_conn.account_id, account_conn.kind)
    all_stored = positions.of_account(connection, account_conn.account_id, account_conn.kind) if own else []
    return [trade for trade in own if not any(trade.is_part_of(each.position.ref) for each in all_stored)]


def _expect_positions(connection: Connection, account_conn: AccountConnection, now: datetime) -> None:
    """Store a gone position for the trades that have none, as when several things happened between two reads."""
    orphans = _trades_with_no_position(connection, account_conn)
    newest_fill_id = fills.newest_id(connection, now + timedelta(days=1))
    for pair, side in dict.fromkeys((trade.pair, trade.side) for trade in orphans):
        filled = orders.latest_filled(connection, account_conn.account_id, pair, side, before=None)
        if entry := next((order for order in filled if order.is_entry), None):
            quantity = total_quantity(trade for trade in orphans if (trade.pair, trade.side) == (pair, side))
            expect_position(connection, entry, quantity, newest_fill_id, now)


def _liquidated_position(all_stored: Sequence[StoredPosition], pair: Pair, side: Side) -> StoredPosition | None:
    """Return the stored position on that side of the market, preferring one that is gone."""
    matches = [each for each in all_stored if (each.position.ref.pair, each.position.ref.side) == (pair, side)]
    return next((each for each in matches if each.gone_at), next(iter(matches), None))


def _is_ready_to_report(
    connection: Connection,
    account_conn: AccountConnection,
    *,
    parts: Sequence[Order],
    stored: StoredPosition | None,
    cutoff: datetime,
) -> bool:
    """Return whether a liquidation is complete, or none of its orders has changed since `cutoff`.

    More parts may follow while some of the position, or some of the order, is left.
    """
    if stored is not None and stored.gone_at is not None and _is_accounted_for(connection, account_conn, stored):
        return True
    return all((part.reported_at or part.created_at) <= cutoff for part in parts)


def _report_liquidation(
    connection: Connection,
    account_conn: AccountConnection,
    *,
    parts: Sequence[Order],
    stored: StoredPosition | None,
    now: datetime,
) -> None:
    """Queue one notification for all the orders of a liquidation, and mark their fills as notified."""
    outbox.add(connection, account_conn.user_id, _liquidation_event(connection, account_conn, parts, stored), now)
    for part in parts:
        orders.save(connection, replace(part, told=part.filled))


def _report_vanished(
    book: TradeBook, account_conn: AccountConnection, stored: StoredPosition, marks: Mapping[Pair, Decimal]
) -> None:
    """Notify the user of a position that no order accounts for, and end its trades with their stops.

    A close by hand leaves a fill, so this one is counted as liquidated, wherever the price has gone since.
    """
    event, ref, gone_at = _vanished_event(account_conn, stored, marks), stored.position.ref, stored.gone_at or book.now
    price = event.price if stored.position.liquidation_price or event.ending is LossCause.PROBABLY_LIQUIDATED else None
    own = sorted(trades.in_position(book.connection, book.account_id, ref), key=lambda trade: trade.opened_at)
    open_now = [each.position for each in positions.open_on(book.connection, [book.account_id])]
    missing = total_quantity(own) - sum((each.quantity for each in open_now if each.ref == ref), ZERO)
    same = (ref, stored.position.exchange_id, stored.position.entry)
    if missing <= 0 and any((each.ref, each.exchange_id, each.entry) == same for each in open_now):
        # It was only left out of a reply.
        return
    ended = []
    for trade, quantity in share_out(max(ZERO, min(missing, stored.position.quantity)), own):
        # What is left of the trade was opened since, and the old stops and goal are not for it.
        stops = [stop for stop in emulated_stops.of_trade(book.connection, trade) if stop.set_at <= gone_at]
        emulated_stops.remove(book.connection, book.account_id, stops)
        trade = book.write_off(trade, quantity, price)
        ended.append(book.end_goal(trade, ExitOutcome.DONE) if trade.goal and trade.goal.set_at <= gone_at else trade)
    book.notify(replace(event, result=result_of(ended)))


def _result_of_orders(connection: Connection, parts: Sequence[Order]) -> TradeResult | None:
    ids = {share.trade_id for part in parts for share in trades.shares_of(connection, part.id)}
    is_priced = all(part.average_price for part in parts)
    return result_of(trades.get(connection, each) for each in ids if each) if is_priced and None not in ids else None


def _is_accounted_for(connection: Connection, account_conn: AccountConnection, stored: StoredPosition) -> bool:
    """Return whether the fills since the position was last steady add up to closing all of it."""
    closed = orders.quantity_closed_after(
        connection,
        account_conn.account_id,
        stored.position.ref,
        nets=account_conn.nets_positions,
        fill_id=stored.steady_fill_id,
    )
    return closed >= max(stored.steady_quantity, stored.position.quantity)


def _liquidation_event(
    connection: Connection, account_conn: AccountConnection, parts: Sequence[Order], stored: StoredPosition | None
) -> PositionLost:
    """Build the event for the fills of a liquidation that the user has not yet been notified of."""
    pair, side = parts[0].pair, parts[0].side.opposite
    quantity = sum((part.filled - part.told for part in parts), ZERO)
    price = _average_price([(part.filled - part.told, part.average_price) for part in parts])
    # An exchange may keep one position record per market, so the one that it shows now may be a later position.
    newest = orders.latest_filled(connection, account_conn.account_id, pair, side, before=None)
    if newest and newest[0].created_at > parts[-1].created_at and stored and stored.gone_at is None:
        stored = None
    if stored is not None and (stored.gone_at is None or stored.position.quantity >= quantity):
        entry: Decimal | None = stored.position.entry
    else:
        entry = orders.average_cost(
            connection, account_conn.account_id, pair, side, quantity=quantity, before=parts[-1].created_at
        )
    fees = sum(((part.fee or ZERO) * (part.filled - part.told) / part.filled for part in parts), ZERO)
    loss = (
        side.sign * (entry - price) * quantity + fees if entry and price else stored.position.margin if stored else None
    )
    left = stored.position.quantity if stored and stored.gone_at is None else ZERO
    return PositionLost(
        account=account_conn.label,
        ending=LossCause.LIQUIDATED,
        pair=pair,
        side=side,
        quantity=quantity,
        entry=entry,
        price=price,
        loss=loss or None,
        left=left,
        result=_result_of_orders(connection, parts),
    )


def _average_price(parts: Sequence[tuple[Decimal, Decimal | None]]) -> Decimal | None:
    """Return the average price of (size, price) pairs, weighted by size, or None if any price is missing."""
    if not all(price for _, price in parts):
        return None
    return sum((size * (price or ZERO) for size, price in parts), ZERO) / sum(size for size, _ in parts)


def _vanished_event(
    account_conn: AccountConnection, stored: StoredPosition, marks: Mapping[Pair, Decimal]
) -> PositionLost:
    """Build the event for a position that is gone with no order to account for it."""
    position, ref = stored.position, stored.position.ref
    mark = marks.get(ref.pair)
    risk = isolated_risk(position, mark) if mark else None
    was_near_liquidation = (
        position.being_liquidated
        or max(int(risk.percent) if risk else 0, stored.last_step) >= _PROBABLE_LIQUIDATION_PERCENT
    )
    price = position.liquidation_price or (None if stored.is_expected else mark)
    loss = -position.profit(price) if price and position.profit(price) < 0 else None
    cause = LossCause.PROBABLY_LIQUIDATED if was_near_liquidation else LossCause.UNEXPLAINED
    return PositionLost(
        account=account_conn.label,
        ending=cause,
        pair=ref.pair,
        side=ref.side,
        quantity=position.quantity,
        entry=position.entry,
        price=price,
        loss=loss,
    )
