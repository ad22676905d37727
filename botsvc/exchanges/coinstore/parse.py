"""Parses Coinstore's markets, balances, orders and fills into domain objects."""

from collections import defaultdict
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import structlog

from botsvc.domain.amounts import HUNDRED, ONE, ZERO
from botsvc.domain.markets import Balance, Market, MarketList, Pair, Side
from botsvc.domain.orders import OrderReport, OrderStatus, OrderType
from botsvc.exchanges import wire
from botsvc.exchanges.coinstore.rest import TITLE
from botsvc.exchanges.server_clock import ServerClock

log = structlog.get_logger()

_STATUSES = {
    **dict.fromkeys(("SUBMITTING", "SUBMITTED", "PARTIAL_FILLED", "CANCELING", "11", "12"), OrderStatus.OPEN),
    **dict.fromkeys(("CANCELED", "EXPIRED", "STOPPED", "31"), OrderStatus.CANCELLED),
    **dict.fromkeys(("FILLED", "50"), OrderStatus.FILLED),
    "REJECTED": OrderStatus.REJECTED,
}
_ORDER_TYPES = {"MARKET": OrderType.MARKET, "LIMIT": OrderType.LIMIT, "POST_ONLY": OrderType.LIMIT}
_SIDES = {"BUY": Side.BUY, "1": Side.BUY, "SELL": Side.SELL, "-1": Side.SELL}
_AVAILABLE = "1"


@dataclass(frozen=True)
class Listing:
    """A market's rules, its symbol on Coinstore and its taker fee."""

    market: Market
    # In upper case, as the REST API takes it. Stream channels take it in lower case.
    symbol: str
    fee_percent: Decimal | None


@dataclass(frozen=True)
class Catalogue:
    """All markets, with look-ups by pair and by Coinstore's symbol or id."""

    markets: MarketList
    listings: dict[Pair, Listing]
    # Keyed both by symbol and by numeric id.
    names: dict[str, Listing]

    def named(self, name: object) -> Listing | None:
        """Return the listing with this symbol, in either case, or with this numeric id."""
        return self.names.get(str(name).upper())


@dataclass(frozen=True)
class Fill:
    """One execution of an order, from the stream or the list of fills. `value` is in the quote currency."""

    order_id: str
    trade_id: str
    side: Side
    quantity: Decimal
    value: Decimal
    coin_fee: Decimal
    quote_fee: Decimal

    @property
    def coins_gained(self) -> Decimal:
        """The change in the base asset's balance, after fees."""
        return self.side.sign * self.quantity - self.coin_fee

    @property
    def quote_gained(self) -> Decimal:
        """The change in the quote asset's balance, after fees."""
        return -self.side.sign * self.value - self.quote_fee


@dataclass(frozen=True)
class Match:
    """A row of the list of fills: its rising id, its time in the exchange's milliseconds, and the fill."""

    number: int
    at: int
    fill: Fill


def catalogue(data: Any) -> Catalogue:
    """Parse the list of markets, skipping unreadable ones.

    Where a pair is listed more than once, an active listing is preferred.
    """
    listings: dict[Pair, Listing] = {}
    names: dict[str, Listing] = {}
    for row in wire.rows(data):
        try:
            listing, number = _listing(row), wire.identifier(row["symbolId"])
        except wire.MALFORMED:
            log.warning("skipped a market with unreadable rules", exchange=TITLE)
            continue
        names[number], pair = listing, listing.market.pair
        if pair not in listings or not listings[pair].market.active:
            listings[pair] = names[listing.symbol] = listing
    if not listings:
        raise ValueError("no markets")
    return Catalogue(MarketList(TITLE, (listing.market for listing in listings.values())), listings, names)


def _listing(row: Any) -> Listing:
    market = Market(
        pair=Pair(row["tradeCurrencyCode"].upper(), row["quoteCurrencyCode"].upper()),
        # Despite their names, both fields are numbers of decimal places.
        quantity_step=ONE.scaleb(-int(row["lotSz"])),
        price_step=ONE.scaleb(-int(row["tickSz"])),
        min_quantity=wire.positive(row.get("minLmtSz")) or ZERO,
        min_value=wire.positive(row.get("minMktVa")) or ZERO,
        min_price=wire.positive(row.get("minLmtPr")) or ZERO,
        max_market_quantity=None,
        active=bool(row["openTrade"]),
    )
    fee = wire.positive(row.get("takerFee"))
    return Listing(market, row["symbolCode"].upper(), fee and fee * HUNDRED)


def balances(data: Any) -> list[Balance]:
    """Parse the balances. An asset has one row for its free amount and another for the rest."""
    free: dict[str, Decimal] = defaultdict(Decimal)
    held: dict[str, Decimal] = defaultdict(Decimal)
    for row in wire.rows(data):
        (free if str(row["type"]) == _AVAILABLE else held)[row["currency"].upper()] += wire.amount(row["balance"])
    return [Balance(asset, free[asset], held[asset]) for asset in free | held]


def order_rows(data: Any) -> list[Any]:
    """Return the orders in a reply, which may be one order, a list or nothing. NOT_FOUND rows are dropped."""
    rows = [] if data is None else [data] if isinstance(data, dict) else wire.rows(data)
    return [row for row in rows if _status_name(row) != "NOT_FOUND"]


def order(row: Any, server_clock: ServerClock) -> OrderReport:
    pair, order_type = Pair(row["baseCurrency"].upper(), row["quoteCurrency"].upper()), _ORDER_TYPES.get(row["ordType"])
    return replace(
        _report(row, pair, order_type or OrderType.OTHER, row["cumQty"], row["cumAmt"]),
        created_at=server_clock.to_ours(wire.moment(row.get("timestamp"))),
        updated_at=server_clock.to_ours(wire.moment(row.get("orderUpdateTime"))),
    )


def pushed_order(frame: Any, pair: Pair) -> OrderReport:
    """Parse an order from a stream frame.

    The frame has no order type, so that is inferred from the price. Its `remainingQty` is always 0, and is ignored.
    """
    order_type = OrderType.LIMIT if wire.positive(frame.get("ordPrice")) else OrderType.MARKET
    return _report(frame, pair, order_type, frame["execQty"], frame["execAmt"])


def pushed_fill(frame: Any, report: OrderReport) -> Fill | None:
    """Parse the fill in an order's stream frame, or return None if it has no complete one."""
    quantity = wire.positive(frame.get("matchQty"))
    if quantity is None or frame.get("fee") is None or not frame.get("tradeId"):
        return None
    return _fill(frame, report.exchange_id, quantity, frame["matchAmt"], in_coins=report.side is Side.BUY)


def match(row: Any) -> Match:
    """Parse a row of the list of fills. A fee paid in a third asset counts as zero."""
    asset, order_id = row["feeCurrencyId"], wire.identifier(row["orderId"])
    in_coins = asset == row["baseCurrencyId"]
    fill = _fill(row, order_id, wire.amount(row["execQty"]), row["execAmt"], in_coins=in_coins)
    if not in_coins and asset != row["quoteCurrencyId"]:
        fill = replace(fill, quote_fee=ZERO)
    return Match(int(row["id"]), int(row["matchTime"]) * 1000, fill)


def buys_by_value(report: OrderReport) -> bool:
    """Return whether an order is a market buy, which names an amount to spend instead of a quantity."""
    return report.style is OrderType.MARKET and report.side is Side.BUY


def _fill(row: Any, order_id: str, quantity: Decimal, value: Any, *, in_coins: bool) -> Fill:
    fee = wire.amount(row["fee"] or 0)
    fees = (fee, ZERO) if in_coins else (ZERO, fee)
    return Fill(
        order_id, wire.identifier(row["tradeId"]), _SIDES[str(row["side"])], quantity, wire.amount(value), *fees
    )


def _status_name(row: Any) -> str:
    return str(row.get("ordStatus") or row["ordState"])


def _report(row: Any, pair: Pair, order_type: OrderType, filled: Any, value: Any) -> OrderReport:
    filled, value = wire.amount(filled or 0), wire.positive(value)
    client_id = str(row.get("clOrdId") or "0")
    report = OrderReport(
        exchange_id=wire.identifier(row["ordId"]),
        # A finished order's client id reads "0", which does not say who placed it.
        client_id=None if client_id == "0" else client_id,
        pair=pair,
        side=_SIDES[str(row["side"])],
        style=order_type,
        state=_STATUSES[_status_name(row)],
        quantity=wire.amount(row.get("ordQty") or 0),
        price=None if order_type is OrderType.MARKET else wire.positive(row.get("ordPrice")),
        filled=filled,
        average_price=value / filled if value and filled else None,
    )
    if report.state is OrderStatus.FILLED and not filled:
        # The filled totals can lag the status. Report the order as open, so that it is read again.
        report = replace(report, state=OrderStatus.OPEN)
    if not buys_by_value(report):
        return report
    return replace(
        report, quantity=ZERO if report.state is OrderStatus.OPEN else filled, spend=wire.positive(row.get("ordAmt"))
    )
