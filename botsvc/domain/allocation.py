"""Decides which trades a fill reduces."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from decimal import Decimal

from botsvc.domain.amounts import ZERO
from botsvc.domain.markets import MarketKind
from botsvc.domain.orders import Order, OrderOrigin
from botsvc.domain.trades import Trade, hook_of, in_shrink_order, owner_of

# A sale by hand is taken to be of a hook's coins if its size is this near to theirs, which allows for a fee.
_SAME_SIZE = Decimal("0.01")

# A trade and the most that it may give. None stands for the account's savings.
_Source = tuple[Trade | None, Decimal]


def reductions(
    order: Order,
    quantity: Decimal,
    filled_at: datetime,
    open_trades: Sequence[Trade],
    savings: Decimal | None,
    added_since: Mapping[int, Decimal],
) -> list[_Source]:
    """Return how much of an order's new fill each trade gives up. The parts may add up to less than the fill.

    A part with no trade comes from `savings`: the spot coins that belong to no trade, or None if they are not known.
    `added_since` is what each trade, by id, has bought after the fill, which matters if the fill is reported late.
    """
    if order.pair.kind is MarketKind.SPOT:
        sources = _spot_sources(order, quantity, open_trades, quantity if savings is None else savings, added_since)
    else:
        sources = _leveraged_sources(order, filled_at, open_trades)
    taken: dict[int, _Source] = {}
    for trade, most in [*_named_sources(order, open_trades), *sources]:
        key = trade.id if trade else 0
        so_far = taken.get(key, (None, ZERO))[1]
        if (part := min(quantity, most - so_far)) > 0:
            taken[key], quantity = (trade, so_far + part), quantity - part
    return list(taken.values())


def _named_sources(order: Order, open_trades: Sequence[Trade]) -> Iterator[_Source]:
    """Yield the trades that an exit of ours was sent for."""
    shares = order.aim.shares if order.aim else {}
    for trade in in_shrink_order(open_trades):
        if trade.id in shares and trade.side is not order.side:
            yield trade, min(shares[trade.id], trade.to_exit or trade.quantity)


def _leveraged_sources(order: Order, filled_at: datetime, open_trades: Sequence[Trade]) -> Iterator[_Source]:
    against = [trade for trade in open_trades if (trade.pair, trade.side) == (order.pair, order.side.opposite)]
    if order.aim and order.aim.tag:
        against = [trade for trade in against if trade.tag in ("", order.aim.tag)]
    is_ours = order.origin is not OrderOrigin.ELSEWHERE

    def rank(trade: Trade) -> tuple[bool, bool, bool]:
        # A report does not say which of a side's positions was closed, so the size has to.
        position_size = sum(each.quantity for each in against if each.tag == trade.tag)
        is_one_of_several = len({each.tag for each in against if each.tag}) > 1
        return (
            not (is_ours and trade.owner == owner_of(order)),
            is_one_of_several and position_size != order.quantity,
            # Reports can come out of order, and a fill cannot have closed a trade that began after it.
            trade.opened_at > filled_at,
        )

    yield from ((trade, trade.quantity) for trade in sorted(in_shrink_order(against), key=rank))


def _spot_sources(
    order: Order, quantity: Decimal, open_trades: Sequence[Trade], savings: Decimal, added_since: Mapping[int, Decimal]
) -> Iterator[_Source]:
    """Yield where sold coins come from. A hook's coins go last, unless the sale is of just their size."""
    if order.aim and order.aim.shares:
        yield None, quantity
        return
    of_coin = in_shrink_order(trade for trade in open_trades if trade.pair.base == order.pair.base)
    here = [trade for trade in of_coin if trade.pair == order.pair]
    hooks = [trade for trade in here if trade.tag and hook_of(trade.owner)]
    size = order.remaining + quantity
    before_savings = [
        *(trade for trade in here if order.aim and trade.tag == order.aim.tag),
        *(trade for trade in here if order.origin is OrderOrigin.CHAT and trade.owner == owner_of(order)),
        *(trade for trade in here if trade not in hooks),
        *(trade for trade in hooks if not order.aim and _was_of_size(trade, size, added_since.get(trade.id, ZERO))),
        *(trade for trade in of_coin if not trade.tag),
    ]
    yield from ((trade, trade.quantity) for trade in before_savings)
    yield None, savings
    yield from ((trade, trade.quantity) for trade in [*here, *of_coin])


def _was_of_size(trade: Trade, size: Decimal, added_since: Decimal) -> bool:
    """Return whether a trade had that size at a sale. Its size now counts too, since a clock may have been set."""
    return any(abs(trade.quantity - later - size) <= size * _SAME_SIZE for later in (ZERO, added_since))
