"""The futures wallet: what is free of it, and what a fill does to it."""

from collections.abc import Mapping
from decimal import Decimal

from botsvc.domain.amounts import ZERO
from botsvc.domain.markets import MarketKind, Pair
from botsvc.exchanges.paper import positions
from botsvc.exchanges.paper.account import Account, PaperOrder
from botsvc.exchanges.paper.fees import TAKER_PERCENT, fee_on


def free(account: Account, marks: Mapping[Pair, Decimal]) -> Decimal:
    """An open loss under cross margin is taken off, and no open profit is added. It can be below zero."""
    held = account.holdings.values()
    profit = sum((each.profit(marks[each.pair]) for each in held if each.is_cross and each.pair in marks), ZERO)
    return account.futures + min(ZERO, profit) - sum(each.margin for each in held) - _held_by_orders(account)


def reducible(account: Account, order: PaperOrder) -> Decimal:
    """How much of the order would go against the position."""
    held = account.holdings.get(order.pair.symbol)
    return min(order.quantity, held.quantity) if held and held.side is not order.side else ZERO


def apply_fill(account: Account, order: PaperOrder) -> None:
    """Moves the position and the wallet by an order that has just filled."""
    symbol = order.pair.symbol
    setup, price = account.setups[symbol], order.fill_price or ZERO
    fill = positions.opened(order.id, order.pair, order.side, setup, order.filled, price)
    after, profit = positions.net(account.holdings.get(symbol), fill)
    account.futures += profit - (order.fee or ZERO)
    if after is None:
        del account.holdings[symbol]
    else:
        account.holdings[symbol] = after


def _held_by_orders(account: Account) -> Decimal:
    """The margin and fee of what they would open. The oldest against a position are those that reduce it."""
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
