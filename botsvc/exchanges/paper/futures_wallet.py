"""The paper futures wallet: its free balance, and the effect of a fill."""

from collections.abc import Mapping
from decimal import Decimal

from botsvc.domain.amounts import ZERO
from botsvc.domain.markets import MarketKind, Pair
from botsvc.exchanges.paper import positions
from botsvc.exchanges.paper.account import Account, PaperOrder
from botsvc.exchanges.paper.fees import TAKER_PERCENT, fee_on


def free(account: Account, marks: Mapping[Pair, Decimal]) -> Decimal:
    """Return the wallet's free balance, which can be negative.

    A net unrealised loss on cross positions is deducted, but unrealised profit is never added.
    """
    open_positions = account.holdings.values()
    profit = sum(
        (each.profit(marks[each.pair]) for each in open_positions if each.is_cross and each.pair in marks), ZERO
    )
    return account.futures + min(ZERO, profit) - sum(each.margin for each in open_positions) - _held_by_orders(account)


def reducible(account: Account, order: PaperOrder) -> Decimal:
    """Return how much of the order's quantity would reduce the open position."""
    position = account.holdings.get(order.pair.symbol)
    return min(order.quantity, position.quantity) if position and position.side is not order.side else ZERO


def apply_fill(account: Account, order: PaperOrder) -> None:
    """Update the position and the wallet for an order that has just filled."""
    symbol = order.pair.symbol
    settings, price = account.setups[symbol], order.fill_price or ZERO
    fill = positions.opened(order.id, order.pair, order.side, settings, order.filled, price)
    after, profit = positions.net(account.holdings.get(symbol), fill)
    account.futures += profit - (order.fee or ZERO)
    if after is None:
        del account.holdings[symbol]
    else:
        account.holdings[symbol] = after


def _held_by_orders(account: Account) -> Decimal:
    """Return the margin and fees reserved for the positions that open orders would open.

    Of the orders against a position, the oldest count as reducing it, and reserve nothing for that part.
    """
    unclaimed = {symbol: each.quantity for symbol, each in account.holdings.items()}
    total = ZERO
    for order in account.open_orders(MarketKind.PERPETUAL):
        if order.reduce_only:
            continue
        symbol = order.pair.symbol
        if reduces := min(reducible(account, order), unclaimed.get(symbol, ZERO)):
            unclaimed[symbol] -= reduces
        value = (order.quantity - reduces) * (order.price or order.trigger or ZERO)
        total += account.setups[symbol].margin_for(value) + fee_on(value, TAKER_PERCENT)
    return total
