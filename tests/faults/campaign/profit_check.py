"""Checks each profit or loss that was told against the prices and fees in the exchange's own books.

Only the division of fills among trades is taken from the service.
"""

import re
from collections import defaultdict
from decimal import Decimal
from itertools import accumulate
from typing import NamedTuple

from tests.faults.campaign.findings import Violation

# Rounding may move a result by this share of the value traded. The smallest fee is 25 times as much.
_ROUNDING = Decimal("0.00001")
_CENT = Decimal("0.01")
_TOLD = re.compile(r"(Profit|Loss) ([\d,.]+) USDT on th")
_ZERO = Decimal(0)


class Books(NamedTuple):
    """A trade's running totals by the exchange's books, after one of its fills."""

    share_id: int = 0
    quantity: Decimal = _ZERO
    entry: Decimal = _ZERO
    net: Decimal = _ZERO
    fees: Decimal = _ZERO
    turnover: Decimal = _ZERO


def check_profits(results, trades, shares, placed_by_order, chats, findings):
    """Report each told result that differs from the books, or whose message shows another figure."""
    books, fills_up_to = _books_of(trades, shares, placed_by_order)
    shown = defaultdict(list)
    for notification in (each for chat in chats.values() for each in chat):
        for word, amount in _TOLD.findall(notification.text):
            shown[notification.order_id].append(Decimal(amount.replace(",", "")) * (1 if word == "Profit" else -1))
    for told in results:
        if not all(_is_all_in_fills(trades[each], books[each]) for each in told.trade_ids):
            findings.figures["profits not judged"] += 1
            continue
        findings.figures["profits judged"] += 1
        theirs = [books[each] for each in told.trade_ids]
        first = fills_up_to.get((told.order_id, told.filled), 0)
        # A late price or fee is told with whatever else the trades have done since.
        later = [each.share_id for totals in theirs for each in totals if told.is_correction and each.share_id > first]
        candidates = [_total_at(theirs, cut) for cut in (first, *later)]
        trade = trades[told.trade_ids[0]]
        if not any(_agrees(told, each) for each in candidates):
            case = f"#{told.order_id} told {told.net:.4f} for {trade}; the books give {candidates[0].net:.4f}"
            findings.violations[Violation.PROFIT_WRONG].append(case)
        elif told.is_delivered and not any(abs(each - told.net) <= _CENT for each in shown[told.order_id]):
            case = f"#{told.order_id} made {told.net:.4f}, and the chat shows {list(map(str, shown[told.order_id]))}"
            findings.violations[Violation.PROFIT_WRONG].append(case)


def _agrees(told, books):
    """Return whether a told result matches. One that says that a fee is missing may be off by the fees."""
    slack, difference = books.turnover * _ROUNDING, told.net - books.net
    # Where the balance cannot show an unreported fee, the service assumes twice the real one.
    return abs(difference) <= slack + (books.fees if told.lacks_fee else _ZERO)


def _is_all_in_fills(trade, totals):
    """Return whether fills account for all of a trade. They do not after a takeover, or an unreported liquidation."""
    if not totals:
        return False
    return not trade.market.endswith(".P") or (
        totals[-1].quantity == trade.quantity and all(each.quantity >= 0 for each in totals)
    )


def _total_at(trades_totals, share_id):
    latest = [
        next((each for each in reversed(totals) if each.share_id <= share_id), Books()) for totals in trades_totals
    ]
    return Books(*map(sum, zip(*latest, strict=True)))


def _books_of(trades, shares, placed_by_order):
    """Return each trade's running totals, and the id of the last share at each filled quantity of each order."""
    books, fills_up_to = defaultdict(list), {}
    filled, fill_ranges = defaultdict(Decimal), {}
    for share in shares:
        if share.fill_id not in fill_ranges:
            fill_ranges[share.fill_id] = (filled[share.order_id], filled[share.order_id] + share.fill_quantity)
            filled[share.order_id] += share.fill_quantity
        fills_up_to[share.order_id, filled[share.order_id]] = share.id
        if share.trade_id and (placed := placed_by_order.get(share.order_id)):
            before = books[share.trade_id][-1] if books[share.trade_id] else Books()
            terms = _average_terms(placed, *fill_ranges[share.fill_id])
            books[share.trade_id].append(_after(before, share, trades[share.trade_id].sign, *terms))
    return books, fills_up_to


def _average_terms(placed, start, end):
    """Return the price, the fee in USDT and the fee in coins, each for one coin, over a range of an order's fills."""
    value = fee = coin_fee = _ZERO
    fills = placed.order.trades
    for fill, total in zip(fills, accumulate(each.quantity for each in fills), strict=True):
        part = max(_ZERO, min(end, total) - max(start, total - fill.quantity)) / fill.quantity
        is_in_coins = not placed.is_perpetual and fill.fee_asset != "USDT"
        value += part * fill.quantity * fill.price
        fee += part * fill.fee * (fill.price if is_in_coins else 1)
        coin_fee += part * fill.fee * is_in_coins
    return value / (end - start), fee / (end - start), coin_fee / (end - start)


def _after(books, share, sign, price, fee, coin_fee):
    """Return a trade's totals after its share of a fill, by the average-cost method."""
    quantity, entry, gain = books.quantity, books.entry, _ZERO
    if share.opens:
        held, received = max(_ZERO, quantity), share.quantity * (1 - coin_fee)
        quantity, entry = quantity + received, (held * entry + received * price) / (held + received)
    else:
        quantity, gain = quantity - share.quantity, sign * (price - entry) * share.quantity
    paid = fee * share.quantity
    return Books(
        share.id, quantity, entry, books.net + gain - paid, books.fees + paid, books.turnover + price * share.quantity
    )
