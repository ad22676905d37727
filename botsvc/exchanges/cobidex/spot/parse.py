"""Parses Cobidex's spot replies into domain objects."""

from dataclasses import dataclass, replace
from datetime import datetime
from decimal import Decimal
from typing import Any

from botsvc.domain.amounts import ONE, ZERO
from botsvc.domain.market_data import PublicTrade
from botsvc.domain.markets import Balance, Market, MarketList, Pair, Side
from botsvc.domain.orders import OrderReport, OrderStatus, OrderType
from botsvc.exchanges import wire
from botsvc.exchanges.cobidex.rest import TITLE
from botsvc.exchanges.server_clock import ServerClock

LIMIT_TYPE, MARKET_TYPE = 1, 2

# 0 is not yet in the book, 3 part filled, 5 waiting to be cancelled, and 6 expired.
_STATUSES = {
    **dict.fromkeys((0, 1, 3, 5), OrderStatus.OPEN),
    2: OrderStatus.FILLED,
    4: OrderStatus.CANCELLED,
    6: OrderStatus.CANCELLED,
}


@dataclass(frozen=True)
class Catalogue:
    """All spot markets, with look-ups from a pair to Cobidex's name for it and back."""

    markets: MarketList
    names: dict[Pair, str]
    pairs: dict[str, Pair]


@dataclass(frozen=True)
class Trade:
    """One fill from the account's trade list. `number` is its id, which rises with time."""

    number: int
    order_id: str
    # The other side's order, where the account traded with itself.
    self_trade_order_id: str | None
    quantity: Decimal
    fee: Decimal
    fee_asset: str
    # By Cobidex's clock.
    millis: int

    @property
    def order_ids(self) -> list[str]:
        return [self.order_id] if self.self_trade_order_id is None else [self.order_id, self.self_trade_order_id]


def catalogue(data: Any) -> Catalogue:
    """Parse the list of markets.

    Cobidex publishes the price and quantity precisions, but neither a minimum nor whether a market is trading.
    """
    markets = {
        wire.identifier(row["symbol"]): Market(
            Pair(row["base_coin"].upper(), row["count_coin"].upper()),
            quantity_step=ONE.scaleb(-int(row["amount_precision"])),
            price_step=ONE.scaleb(-int(row["price_precision"])),
            max_market_quantity=None,
        )
        for row in wire.rows(data)
    }
    pairs = {name: market.pair for name, market in markets.items()}
    return Catalogue(MarketList(TITLE, markets.values()), {pair: name for name, pair in pairs.items()}, pairs)


def mid_price(bid: Decimal | None, ask: Decimal | None) -> Decimal | None:
    """Return the mid price, or None if a side is missing or the book is crossed."""
    return (bid + ask) / 2 if bid and ask and bid <= ask else None


def public_trades(data: Any) -> list[PublicTrade]:
    return [
        PublicTrade(wire.amount(row["price"]), wire.amount(row["amount"]), Side(row["type"].lower()), None)
        for row in sorted(wire.rows(data), key=lambda row: int(row["id"]), reverse=True)
    ]


def balances(data: Any) -> list[Balance]:
    return [
        Balance(row["coin"].upper(), wire.amount(row["normal"]), wire.amount(row["locked"]))
        for row in wire.rows(data["coin_list"])
    ]


def has_status(row: Any) -> bool:
    return row.get("status") is not None


def order(row: Any, pair: Pair, server_clock: ServerClock) -> OrderReport:
    """Parse an order from a list or from the single-order route.

    According to the API reference, that route gives no type and no status. An order with no status counts as open
    unless it has filled completely. A market buy, whose volume is an amount to spend, counts as filled after any fill.
    """
    side, price = Side(row["side"].lower()), wire.positive(row.get("price"))
    at_market = price is None if row.get("type") is None else int(row["type"]) == MARKET_TYPE
    volume, filled = wire.amount(row["volume"]), wire.amount(row["deal_volume"])
    by_value = at_market and side is Side.BUY
    report = OrderReport(
        exchange_id=wire.identifier(row["id"]),
        pair=pair,
        side=side,
        style=OrderType.MARKET if at_market else OrderType.LIMIT,
        state=OrderStatus.OPEN,
        quantity=ZERO if by_value else volume,
        price=None if at_market else price,
        filled=filled,
        average_price=wire.positive(row.get("avg_price")) if filled else None,
        created_at=server_clock.to_ours(unix_time(row.get("created_at"))),
        spend=volume if by_value else None,
    )
    if has_status(row):
        return with_status(report, _STATUSES[int(row["status"])])
    return with_status(report, OrderStatus.FILLED) if filled and (by_value or filled >= volume) else report


def with_status(report: OrderReport, status: OrderStatus) -> OrderReport:
    """Return the report with a new status. A market buy that has ended takes its filled size as its quantity."""
    size_is_final = report.spend is not None and status is not OrderStatus.OPEN
    return replace(report, state=status, quantity=report.filled if size_is_final else report.quantity)


def unix_time(value: Any) -> datetime | None:
    """Parse a Unix time, or return None for a date written as text.

    Such a date has no time zone, and on an order it has no year or seconds either.
    """
    return wire.moment(value) if str(value).isdecimal() else None


def trade(row: Any) -> Trade:
    ours, theirs = ("bid", "ask") if Side(row["side"].lower()) is Side.BUY else ("ask", "bid")
    is_self_trade = row.get("bid_user_id") and row["bid_user_id"] == row.get("ask_user_id")
    return Trade(
        number=int(row["id"]),
        order_id=wire.identifier(row[f"{ours}_id"]),
        self_trade_order_id=wire.identifier(row[f"{theirs}_id"]) if is_self_trade else None,
        quantity=wire.amount(row["volume"]),
        fee=wire.amount(row.get("fee") or 0),
        fee_asset=(row.get("feeCoin") or "").upper(),
        millis=int(row["ctime"]),
    )
