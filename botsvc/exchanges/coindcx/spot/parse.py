"""Parses CoinDCX's spot replies into domain objects.

In CoinDCX's field names, "base" is the quote currency and "target" is the coin.
"""

from dataclasses import dataclass, replace
from decimal import Decimal
from math import lcm
from typing import Any

import structlog

from botsvc.domain.amounts import ONE, ZERO
from botsvc.domain.markets import Balance, LeverageRules, Market, MarketKind, MarketList, Pair, Side
from botsvc.domain.orders import OrderReport, OrderStatus, OrderType
from botsvc.exchanges import wire
from botsvc.exchanges.coindcx.rest import TITLE
from botsvc.exchanges.server_clock import ServerClock

log = structlog.get_logger()

_STATUSES = {
    "init": OrderStatus.OPEN,
    "initial": OrderStatus.OPEN,
    "untriggered": OrderStatus.OPEN,
    "open": OrderStatus.OPEN,
    "partially_filled": OrderStatus.OPEN,
    "filled": OrderStatus.FILLED,
    "partially_cancelled": OrderStatus.CANCELLED,
    "cancelled": OrderStatus.CANCELLED,
    "rejected": OrderStatus.REJECTED,
}
_ORDER_TYPES = {"market_order": OrderType.MARKET, "limit_order": OrderType.LIMIT}


@dataclass(frozen=True)
class Listing:
    """A market's rules, its names on CoinDCX, and the leverage that margin orders may use in it."""

    market: Market
    # Orders and the ticker use `name`, and the order book uses `book_name`.
    name: str
    book_name: str
    lending: LeverageRules

    @property
    def ecode(self) -> str:
        """The code of the exchange whose order book the market trades on."""
        return self.book_name.partition("-")[0]


@dataclass(frozen=True)
class Catalogue:
    """All spot and margin markets, with look-ups by pair and by CoinDCX's name."""

    markets: MarketList
    margin_markets: MarketList
    listings: dict[Pair, Listing]
    pairs: dict[str, Pair]


@dataclass(frozen=True)
class Trade:
    """One fill from the account's trade history. `millis` is by the exchange's clock."""

    id: str
    order_id: str
    quantity: Decimal
    price: Decimal
    millis: int


def catalogue(data: Any) -> Catalogue:
    """Parse the list of markets, skipping unreadable ones.

    Where a pair is listed more than once, an active listing is preferred.
    """
    listings: dict[Pair, Listing] = {}
    pairs: dict[str, Pair] = {}
    for row in wire.rows(data):
        try:
            listing = _listing(row)
        except wire.MALFORMED:
            log.warning("skipped a market with unreadable rules", exchange=TITLE)
            continue
        pair = listing.market.pair
        if pair not in listings or not listings[pair].market.active:
            listings[pair] = listing
        pairs.setdefault(str(row.get("symbol")), pair)
        pairs[listing.name] = pair
    if not listings:
        raise ValueError("no markets")
    on_margin = (
        replace(each.market, pair=replace(pair, kind=MarketKind.MARGIN), lending=each.lending)
        for pair, each in listings.items()
    )
    spot = MarketList(TITLE, (listing.market for listing in listings.values()))
    return Catalogue(spot, MarketList(TITLE, on_margin), listings, pairs)


def _listing(row: Any) -> Listing:
    precision_step = ONE.scaleb(-int(row["target_currency_precision"]))
    takes_market = "market_order" in (row.get("order_types") or ())
    market_cap = row.get("max_quantity_market")
    market = Market(
        pair=Pair(row["target_currency_short_name"].upper(), row["base_currency_short_name"].upper()),
        quantity_step=_common_step(wire.positive(row.get("step")) or precision_step, precision_step),
        price_step=ONE.scaleb(-int(row["base_currency_precision"])),
        min_quantity=wire.positive(row.get("min_quantity")) or ZERO,
        max_quantity=wire.positive(row.get("max_quantity")),
        min_value=wire.positive(row.get("min_notional")) or ZERO,
        min_price=wire.positive(row.get("min_price")) or ZERO,
        max_price=wire.positive(row.get("max_price")),
        max_market_quantity=(None if market_cap is None else wire.amount(market_cap)) if takes_market else ZERO,
        active=row.get("status", "active") == "active",
    )
    max_leverage = {Side.BUY: row.get("max_leverage"), Side.SELL: row.get("max_leverage_short")}
    tiers = {side: {wire.positive(leverage) or ZERO: Decimal("Infinity")} for side, leverage in max_leverage.items()}
    return Listing(market, row["coindcx_name"], row["pair"], LeverageRules(tiers))


def _common_step(first: Decimal, second: Decimal) -> Decimal:
    """Return the smallest amount that is a multiple of both steps."""
    places = -min(int(first.as_tuple().exponent), int(second.as_tuple().exponent), 0)
    return Decimal(lcm(int(first.scaleb(places)), int(second.scaleb(places)))).scaleb(-places)


def balances(data: Any) -> list[Balance]:
    return [
        Balance(row["currency"].upper(), wire.amount(row["balance"]), wire.amount(row.get("locked_balance") or 0))
        for row in wire.rows(data)
    ]


def order_rows(data: Any) -> list[Any]:
    """Return the orders in a reply, which may be a list, `{"orders": […]}` or a single order."""
    return wire.rows(data.get("orders", [data]) if isinstance(data, dict) else data)


def order(row: Any, pair: Pair, server_clock: ServerClock) -> OrderReport:
    """Parse an order. If `needs_trades(row)`, the report's filled quantity or average price is incomplete."""
    order_type = _ORDER_TYPES.get(row["order_type"], OrderType.OTHER)
    return OrderReport(
        exchange_id=wire.identifier(row["id"]),
        client_id=(row["client_order_id"] or "") if "client_order_id" in row else None,
        pair=pair,
        side=Side(row["side"].lower()),
        style=order_type,
        state=_STATUSES[row["status"].lower()],
        quantity=wire.amount(row["total_quantity"]),
        price=None if order_type is OrderType.MARKET else wire.positive(row.get("price_per_unit")),
        filled=_filled(row) or ZERO,
        average_price=wire.positive(row.get("avg_price")),
        fee=wire.positive(row.get("fee_amount")),
        fee_percent=wire.positive(row.get("taker_fee")) or wire.positive(row.get("fee")),
        created_at=server_clock.to_ours(wire.moment(row.get("created_at"))),
        updated_at=server_clock.to_ours(wire.moment(row.get("updated_at"))),
    )


def needs_trades(row: Any) -> bool:
    """Return whether only the order's trades can show how much of it filled, or at what price."""
    filled = _filled(row)
    return filled is None or (filled > 0 and wire.positive(row.get("avg_price")) is None)


def _filled(row: Any) -> Decimal | None:
    """Return the filled quantity, or None if the row does not determine it."""
    total, status = wire.amount(row["total_quantity"]), row["status"].lower()
    if status == "filled":
        return total
    traded = status.startswith("partially") or wire.positive(row.get("avg_price")) is not None
    if not traded and row.get("remaining_quantity") is None:
        return ZERO
    unfilled = wire.amount(row["remaining_quantity"]) + (wire.positive(row.get("cancelled_quantity")) or ZERO)
    if unfilled:
        return max(ZERO, total - unfilled)
    # The remaining quantity excludes what was cancelled, so zero does not mean "all filled".
    return None if traded else ZERO


def trade(row: Any) -> Trade:
    return Trade(
        id=wire.identifier(row["id"]),
        order_id=wire.identifier(row["order_id"]),
        quantity=wire.amount(row["quantity"]),
        price=wire.amount(row["price"]),
        millis=int(wire.amount(row["timestamp"])),
    )
