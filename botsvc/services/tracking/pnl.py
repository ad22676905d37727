"""Records the profit and loss realised by fills, fees and vanished positions.

Each function runs inside the transaction that records the cause.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from datetime import datetime
from decimal import Decimal
from functools import partial

from sqlalchemy import Connection

from botsvc.domain.amounts import ZERO
from botsvc.domain.markets import MarketKind, Pair, Side
from botsvc.domain.orders import Order
from botsvc.domain.pnl import Lot, Pnl, add_lot, close_lots
from botsvc.domain.positions import Position
from botsvc.domain.spot_holdings import hook_of
from botsvc.storage.repositories import pnl


def record_order_pnl(connection: Connection, before: Order, after: Order, nets: bool, at: datetime) -> None:
    """Record the profit, fees and lots that follow from a change to an order.

    A price or a fee can be reported later than its fill, so each is recorded when it arrives. `nets` says whether an
    order against a position reduces it.
    """
    quantity, coin_fee = after.priced - before.priced, _coin_fee(after) - _coin_fee(before)
    fees = Pnl(fees=(after.fee or ZERO) - (before.fee or ZERO), unknown_fees=_lacks_fee(after) - _lacks_fee(before))
    if not quantity and not coin_fee and fees == Pnl():
        return
    add = partial(pnl.add, connection, after.account_id, after.pair, at=at)
    owner = (after.hook_name or "").lower() or hook_of(after.aim.tag if after.aim else None)
    lots, payer = pnl.lots_of(connection, after.account_id, after.pair), owner
    margin = after.position.tag if after.position and after.pair.kind is MarketKind.PERPETUAL else ""
    if quantity:
        price = (after.priced_value - before.priced_value) / quantity
        if nets or not after.is_entry:
            outcome = close_lots(lots, after.side.opposite, owner=owner, quantity=quantity, price=price, margin=margin)
            lots, quantity = outcome.lots, outcome.unmatched
            # The fee of an exit by a stop, or by hand, belongs to whatever opened the position.
            payer = owner or next(iter(outcome.gains), "")
            for lot_owner, gain in outcome.gains.items():
                add(owner=lot_owner, result=Pnl(gain=gain))
        if quantity and after.is_entry:
            lots = add_lot(lots, Lot(after.side, owner, quantity, price, margin))
        else:
            fees += Pnl(uncosted=quantity)
            if quantity and after.pair.kind is MarketKind.SPOT:
                _take_from_other_markets(connection, after, quantity)
    if coin_fee:
        lots = close_lots(lots, Side.BUY, owner=owner, quantity=coin_fee, price=None).lots
        fees += Pnl(fees=coin_fee * after.priced_value / after.priced)
    add(owner=payer, result=fees)
    pnl.set_lots(connection, after.account_id, after.pair, lots)


def record_vanished_position(
    connection: Connection, account_id: int, position: Position, price: Decimal | None, at: datetime
) -> None:
    """Close the lots of a position that is gone with no order to account for it.

    `price` is what it was probably liquidated at. With None, its quantity is recorded as uncosted.
    """
    pair = position.ref.pair
    lots = pnl.lots_of(connection, account_id, pair)
    outcome = close_lots(lots, position.ref.side, owner="", quantity=position.quantity, price=price)
    for owner, gain in outcome.gains.items():
        pnl.add(connection, account_id, pair, owner=owner, at=at, result=Pnl(gain=gain))
    uncosted = position.quantity if price is None else outcome.unmatched
    pnl.add(connection, account_id, pair, owner="", at=at, result=Pnl(uncosted=uncosted))
    pnl.set_lots(connection, account_id, pair, outcome.lots)


def adopt_positions(
    connection: Connection,
    account_id: int,
    kind: MarketKind,
    positions: Sequence[Position],
    busy: Collection[Pair] = (),
) -> list[tuple[Pair, Side, Decimal]]:
    """Replace our lots with the exchange's positions, in each market where their sizes differ.

    Return the (pair, side, quantity) that our lots held and the exchange does not. Markets in `busy` are left as they
    are.
    """
    missing = []
    for pair in pnl.markets_with_lots(connection, account_id, kind) | {each.ref.pair for each in positions}:
        if pair in busy:
            continue
        our_lots = pnl.lots_of(connection, account_id, pair)
        exchange_lots: tuple[Lot, ...] = ()
        for each in positions:
            if each.ref.pair == pair:
                exchange_lots = add_lot(
                    exchange_lots,
                    Lot(each.ref.side, owner="", quantity=each.quantity, price=each.entry, margin=each.terms.currency),
                )
        excess = {side: _size(our_lots, side) - _size(exchange_lots, side) for side in Side}
        missing += [(pair, side, quantity) for side, quantity in excess.items() if quantity > 0]
        if any(excess.values()):
            owner = our_lots[0].owner if our_lots else ""
            pnl.set_lots(connection, account_id, pair, [replace(lot, owner=owner) for lot in exchange_lots])
    return missing


def _take_from_other_markets(connection: Connection, sell: Order, quantity: Decimal) -> None:
    """Remove sold coins from the lots of the same asset in other quote currencies.

    The coins are gone whatever they were bought with, and must not distort the cost of a later sale.
    """
    for pair in pnl.markets_with_lots(connection, sell.account_id, MarketKind.SPOT) - {sell.pair}:
        if pair.base == sell.pair.base:
            lots = pnl.lots_of(connection, sell.account_id, pair)
            outcome = close_lots(lots, Side.BUY, owner="", quantity=quantity, price=None)
            pnl.set_lots(connection, sell.account_id, pair, outcome.lots)
            quantity = outcome.unmatched


def _size(lots: Sequence[Lot], side: Side) -> Decimal:
    return sum((lot.quantity for lot in lots if lot.side is side), ZERO)


def _coin_fee(order: Order) -> Decimal:
    return (order.coin_fee or ZERO) if order.priced else ZERO


def _lacks_fee(order: Order) -> bool:
    return bool(order.priced) and order.fee is None and order.coin_fee is None
