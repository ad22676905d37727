"""CoinDCX's replies, in our terms. Its "base" is the pricing currency, and its "target" is the coin."""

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

_STATES = {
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
_STYLES = {"market_order": OrderType.MARKET, "limit_order": OrderType.LIMIT}


@dataclass(frozen=True)
class Listing:
    market: Market
    # Orders and the ticker go by this name, and the book by `book_name`.
    name: str
    book_name: str
    lending: LeverageRules

    @property
    def ecode(self) -> str:
        """Whose book the market trades on."""
        return self.book_name.partition("-")[0]


@dataclass(frozen=True)
class Catalogue:
    markets: MarketList
    margin_markets: MarketList
    listings: dict[Pair, Listing]
    pairs: dict[str, Pair]


@dataclass(frozen=True)
class Trade:
    id: str
    order_id: str
    quantity: Decimal
    price: Decimal
    millis: int


def catalogue(data: Any) -> Catalogue:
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
    most = {Side.BUY: row.get("max_leverage"), Side.SELL: row.get("max_leverage_short")}
    tiers = {side: {wire.positive(leverage) or ZERO: Decimal("Infinity")} for side, leverage in most.items()}
    return Listing(market, row["coindcx_name"], row["pair"], LeverageRules(tiers))


def _common_step(first: Decimal, second: Decimal) -> Decimal:
    """The smallest amount that is a multiple of both."""
    places = -min(int(first.as_tuple().exponent), int(second.as_tuple().exponent), 0)
    return Decimal(lcm(int(first.scaleb(places)), int(second.scaleb(places)))).scaleb(-places)


def balances(data: Any) -> list[Balance]:
    return [
        Balance(row["currency"].upper(), wire.amount(row["balance"]), wire.amount(row.get("locked_balance") or 0))
        for row in wire.rows(data)
    ]


def order_rows(data: Any) -> list[Any]:
    """From a list, `{"orders": […]}`, or one order."""
    return wire.rows(data.get("orders", [data]) if isinstance(data, dict) else data)


def order(row: Any, pair: Pair, server_clock: ServerClock) -> OrderReport:
    style = _STYLES.get(row["order_type"], OrderType.OTHER)
    return OrderReport(
        exchange_id=wire.identifier(row["id"]),
        client_id=(row["client_order_id"] or "") if "client_order_id" in row else None,
        pair=pair,
        side=Side(row["side"].lower()),
        style=style,
        state=_STATES[row["status"].lower()],
        quantity=wire.amount(row["total_quantity"]),
        price=None if style is OrderType.MARKET else wire.positive(row.get("price_per_unit")),
        filled=_filled(row) or ZERO,
        average_price=wire.positive(row.get("avg_price")),
        fee=wire.positive(row.get("fee_amount")),
        fee_percent=wire.positive(row.get("taker_fee")) or wire.positive(row.get("fee")),
        created_at=server_clock.to_ours(wire.moment(row.get("created_at"))),
        updated_at=server_clock.to_ours(wire.moment(row.get("updated_at"))),
    )


def needs_trades(row: Any) -> bool:
    """Whether only the order's trades can say how much filled, or at what price."""
    filled = _filled(row)
    return filled is None or (filled > 0 and wire.positive(row.get("avg_price")) is None)


def _filled(row: Any) -> Decimal | None:
    total, status = wire.amount(row["total_quantity"]), row["status"].lower()
    if status == "filled":
        return total
    traded = status.startswith("partially") or wire.positive(row.get("avg_price")) is not None
    if not traded and row.get("remaining_quantity") is None:
        return ZERO
    unfilled = wire.amount(row["remaining_quantity"]) + (wire.positive(row.get("cancelled_quantity")) or ZERO)
    if unfilled:
        return max(ZERO, total - unfilled)
    # What remains leaves out what was cancelled, so a zero does not mean "all filled".
    return None if traded else ZERO


def trade(row: Any) -> Trade:
    return Trade(
        id=wire.identifier(row["id"]),
        order_id=wire.identifier(row["order_id"]),
        quantity=wire.amount(row["quantity"]),
        price=wire.amount(row["price"]),
        millis=int(wire.amount(row["timestamp"])),
    )
