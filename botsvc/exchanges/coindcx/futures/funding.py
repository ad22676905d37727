"""Reads CoinDCX funding payments from the transactions of an account's positions."""

from collections.abc import Awaitable, Callable, Collection
from datetime import datetime
from typing import Any

from botsvc.common.clock import to_millis
from botsvc.domain.amounts import ONE
from botsvc.domain.funds import FundingPayment
from botsvc.exchanges import wire
from botsvc.exchanges.coindcx.futures import parse
from botsvc.exchanges.coindcx.futures.orders import BOTH_MARGINS
from botsvc.exchanges.coindcx.paging import PAGE_SIZE, fetch_all_pages
from botsvc.exchanges.server_clock import ServerClock

_EIGHT_PLACES = ONE.scaleb(-8)


async def payments(
    post: Callable[[str, dict[str, Any]], Awaitable[Any]],
    position_ids: Collection[str],
    since: datetime,
    server_clock: ServerClock,
) -> list[FundingPayment]:
    """Fetch these positions' funding payments since a time, oldest first.

    The route takes no dates, so pages are read until they go back past `since`.
    """
    if not position_ids:
        return []
    query = {"position_ids": ",".join(position_ids), "stage": "funding", "size": str(PAGE_SIZE)} | BOTH_MARGINS

    def is_wanted(row: Any) -> bool:
        return to_millis(_time(row, server_clock)) >= to_millis(since)

    def far_enough(page: list[Any]) -> bool:
        is_newest_first = parse.millis(page[0], "created_at") > parse.millis(page[-1], "created_at")
        return is_newest_first and not is_wanted(page[-1])

    rows = await fetch_all_pages(
        lambda number: post("positions/transactions", query | {"page": str(number)}), _id, far_enough
    )
    found = [_payment(row, server_clock) for row in reversed(rows) if row["stage"] == "funding" and is_wanted(row)]
    return sorted(found, key=lambda payment: payment.at)


def _id(row: Any) -> str:
    """Build an id for a transaction, which has no documented id of its own.

    The parent id is not enough: one funding round may be the parent of several positions' rows.
    """
    return f"{wire.identifier(row['position_id'])}:{row.get('parent_id') or ''}:{parse.millis(row, 'created_at')}"


def _time(row: Any, server_clock: ServerClock) -> datetime:
    at = server_clock.to_ours(wire.moment(row["created_at"]))
    if at is None:
        raise ValueError("a payment with no time")
    return at


def _payment(row: Any, server_clock: ServerClock) -> FundingPayment:
    pair, amount = parse.pair(row["pair"]), wire.amount(row["amount"])
    if parse.terms(row).currency != pair.quote:
        # The amount may be in rupees. `price_in_usdt` is the price of one unit of it.
        rate = wire.positive(row["price_in_usdt"])
        if rate is None:
            raise ValueError("a payment with no rate")
        amount = (amount * rate).quantize(_EIGHT_PLACES)
    return FundingPayment(_id(row), pair, amount, _time(row, server_clock))
