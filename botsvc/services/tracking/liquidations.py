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
from botsvc.domain.events import LossCause, PositionLost
from botsvc.domain.liquidation import isolated_risk
from botsvc.domain.markets import Pair, Side
from botsvc.domain.orders import Order
from botsvc.services.base.connections import AccountConnection
from botsvc.services.base.context import ServiceContext
from botsvc.services.market_data.mark_prices import MarkFeeds
from botsvc.services.tracking import pnl
from botsvc.storage.repositories import orders, outbox, positions
from botsvc.storage.repositories.positions import StoredPosition

# A position that vanishes this far along the way to liquidation, with no closing order, was probably liquidated.
_PROBABLE_LIQUIDATION_PERCENT = 85


class LiquidationDetector:
    """Matches the positions that are gone against the orders that closed them, and reports the losses."""

    def __init__(self, context: ServiceContext, feeds: MarkFeeds) -> None:
        self._context = context
        self._feeds = feeds

    async def detect(self, account_conn: AccountConnection) -> bool:
        """Report the account's liquidations and vanished positions. Return whether any still awaits its orders.

        Call it after the order tracker has caught up with the exchange.
        """
        gone, liquidations = await self._context.db.read(_unresolved, account_conn)
        if not gone and not liquidations:
            return False
        marks = await self._feeds.of(account_conn.venue).fresh({stored.position.ref.pair for stored in gone})
        return await self._context.db.write(self._resolve, account_conn, marks)

    def _resolve(self, connection: Connection, account_conn: AccountConnection, marks: Mapping[Pair, Decimal]) -> bool:
        """Report liquidations, then resolve the other positions that are gone. Return whether any is still pending."""
        now = self._context.clock()
        cutoff = now - timedelta(seconds=self._context.timings.explain_seconds)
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
                _report_vanished(connection, account_conn, stored=stored, marks=marks, now=now)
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
    connection: Connection,
    account_conn: AccountConnection,
    *,
    stored: StoredPosition,
    marks: Mapping[Pair, Decimal],
    now: datetime,
) -> None:
    """Notify the user of a position that no order accounts for, and record its result."""
    event = _vanished_event(account_conn, stored, marks)
    outbox.add(connection, account_conn.user_id, event, now)
    price = event.price if event.ending is LossCause.PROBABLY_LIQUIDATED else None
    pnl.record_vanished_position(connection, account_conn.account_id, stored.position, price=price, at=now)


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
