"""Accounting for positions that are gone. A liquidation is told here and nowhere else, so that it is told once."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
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

# A position that vanishes this far along, with no order to show for it, was probably liquidated.
_NEAR_THE_END_PERCENT = 85


class LiquidationDetector:
    def __init__(self, context: ServiceContext, feeds: MarkFeeds) -> None:
        self._context = context
        self._feeds = feeds

    async def detect(self, account_conn: AccountConnection) -> bool:
        """Call it once the ledger has caught up. Returns whether anything still waits for its explanation."""
        gone, liquidations = await self._context.db.read(_unsettled, account_conn)
        if not gone and not liquidations:
            return False
        marks = await self._feeds.of(account_conn.venue).fresh({seen.position.ref.pair for seen in gone})
        return await self._context.db.write(self._settle, account_conn, marks)

    def _settle(self, connection: Connection, account_conn: AccountConnection, marks: Mapping[Pair, Decimal]) -> bool:
        now, waiting = self._context.clock(), False
        long_ago = now - timedelta(seconds=self._context.timings.explain_seconds)
        known = positions.of_account(connection, account_conn.account_id, account_conn.kind)
        gone, liquidations = _unsettled(connection, account_conn)

        for (pair, side), parts in liquidations.items():
            alike = [seen for seen in known if (seen.position.ref.pair, seen.position.ref.side) == (pair, side)]
            seen = next((each for each in alike if each.gone_at), next(iter(alike), None))
            # More parts may follow while some of the position is left, or some of the order.
            is_whole = (
                seen is not None and seen.gone_at is not None and _is_accounted_for(connection, account_conn, seen)
            )
            if is_whole or all((part.reported_at or part.created_at) <= long_ago for part in parts):
                outbox.add(connection, account_conn.user_id, _liquidation(connection, account_conn, parts, seen), now)
                for part in parts:
                    orders.save(connection, replace(part, told=part.filled))
                if seen is not None and seen in gone:
                    gone.remove(seen)
                    positions.remove(connection, seen.position.id)
            else:
                waiting = True
                gone = [each for each in gone if each != seen]

        for seen in gone:
            if not _is_accounted_for(connection, account_conn, seen):
                # One that is dated ahead went before our clock was set back.
                if long_ago < (seen.gone_at or now) <= now:
                    waiting = True
                    continue
                lost = _vanishing(account_conn, seen, marks)
                outbox.add(connection, account_conn.user_id, lost, now)
                price = lost.price if lost.ending is LossCause.PROBABLY_LIQUIDATED else None
                pnl.record_vanished_position(connection, account_conn.account_id, seen.position, price, now)
            positions.remove(connection, seen.position.id)
        return waiting


def _unsettled(
    connection: Connection, account_conn: AccountConnection
) -> tuple[list[StoredPosition], dict[tuple[Pair, Side], list[Order]]]:
    liquidations: dict[tuple[Pair, Side], list[Order]] = defaultdict(list)
    for order in orders.unnotified_liquidations(connection, account_conn.account_id, account_conn.kind):
        liquidations[order.pair, order.side.opposite].append(order)
    return [
        seen for seen in positions.of_account(connection, account_conn.account_id, account_conn.kind) if seen.gone_at
    ], liquidations


def _is_accounted_for(connection: Connection, account_conn: AccountConnection, seen: StoredPosition) -> bool:
    closed = orders.quantity_closed_after(
        connection, account_conn.account_id, seen.position.ref, account_conn.nets_positions, seen.steady_fill_id
    )
    return closed >= max(seen.steady_quantity, seen.position.quantity)


def _liquidation(
    connection: Connection, account_conn: AccountConnection, parts: Sequence[Order], seen: StoredPosition | None
) -> PositionLost:
    pair, side = parts[0].pair, parts[0].side.opposite
    quantity = sum((part.filled - part.told for part in parts), ZERO)
    price = _average([(part.filled - part.told, part.average_price) for part in parts])
    # An exchange may keep one row for a market, so what it shows now may be a later position.
    newest = orders.latest_filled(connection, account_conn.account_id, pair, side, None)
    if newest and newest[0].created_at > parts[-1].created_at and seen and seen.gone_at is None:
        seen = None
    if seen is not None and (seen.gone_at is None or seen.position.quantity >= quantity):
        entry: Decimal | None = seen.position.entry
    else:
        entry = orders.average_cost(connection, account_conn.account_id, pair, side, quantity, parts[-1].created_at)
    fees = sum(((part.fee or ZERO) * (part.filled - part.told) / part.filled for part in parts), ZERO)
    loss = side.sign * (entry - price) * quantity + fees if entry and price else seen.position.margin if seen else None
    left = seen.position.quantity if seen and seen.gone_at is None else ZERO
    return PositionLost(
        account_conn.label, LossCause.LIQUIDATED, pair, side, quantity, entry, price, loss or None, left
    )


def _average(parts: Sequence[tuple[Decimal, Decimal | None]]) -> Decimal | None:
    if not all(price for _, price in parts):
        return None
    return sum((size * (price or ZERO) for size, price in parts), ZERO) / sum(size for size, _ in parts)


def _vanishing(account_conn: AccountConnection, seen: StoredPosition, marks: Mapping[Pair, Decimal]) -> PositionLost:
    position, ref = seen.position, seen.position.ref
    mark = marks.get(ref.pair)
    risk = isolated_risk(position, mark) if mark else None
    was_near = (
        position.being_liquidated or max(int(risk.percent) if risk else 0, seen.last_step) >= _NEAR_THE_END_PERCENT
    )
    price = position.liquidation_price or (None if seen.is_expected else mark)
    loss = -position.profit(price) if price and position.profit(price) < 0 else None
    ending = LossCause.PROBABLY_LIQUIDATED if was_near else LossCause.UNEXPLAINED
    return PositionLost(account_conn.label, ending, ref.pair, ref.side, position.quantity, position.entry, price, loss)
